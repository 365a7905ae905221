"""What a second spin channel costs."""

from pathlib import Path

from cases import STANDARD_TABLE, changed, measure, seconds

STAGES = ("ground state", "states", "screening", "self-energy")


def collinear(shared: Path, rate: float) -> None:
    """Iron with its moment against iron without, both without spin-orbit coupling."""
    table = str(shared / STANDARD_TABLE)
    iron = {
        "crystal": {"name": "Fe"},
        "dft": {"kpts": (10, 10, 10), "smearing": 0.2, "soc": False, "pseudopotentials": table},
        "gw": {"kpts": (6, 6, 6), "ecut_screening": 250, "nbands": 80},
        "sigma": {"bands": list(range(10))},
    }
    scalar, magnet = (measure(changed(iron, moments=[moment])) for moment in (0.0, 2.3))
    for stage in STAGES:
        ratio = seconds(magnet, stage) / seconds(scalar, stage)
        print(
            f"  {stage}: {seconds(scalar, stage):.1f} s, and {ratio:.1f} times that with two spins"
        )
