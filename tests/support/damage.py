"""Files that are damaged at random."""

import tracemalloc

import numpy as np

from gwase import GwaseError

JUNK = [
    b"",
    b"\xff\xff\xff\x7f",
    b"\x00" * 4,
    b"999999999",
    b"-1",
    b"nan",
    b"inf",
    b"<",
    b'"',
    b"\n",
    b"1e400",
    b"[[",
]


def damaged(source, target, read, rounds=80):
    """Seeded cuts and overwrites, most of them among the headers."""
    data, random, refused = source.read_bytes(), np.random.default_rng(5), 0
    tracemalloc.start()
    for _ in range(rounds):
        changed = bytearray(data)
        for _ in range(random.integers(1, 4)):
            place, junk = (
                random.integers(min(len(data), random.choice([300, 6000, 10**9]))),
                JUNK[random.integers(len(JUNK))],
            )
            changed[place : place + random.choice([len(junk), random.integers(30)])] = junk
        target.write_bytes(
            changed[: random.integers(len(data))] if random.random() < 0.2 else changed
        )
        try:
            read()
        except GwaseError as error:
            assert target.name in str(error) or str(target.parent) in str(error)
            refused += 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused > rounds // 8
    assert peak < 150e6
