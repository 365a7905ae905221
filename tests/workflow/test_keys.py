"""No setting can change without changing the keys of all that depends on it."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest
from common import hgh_dft, zincblende
from numpy.testing import assert_allclose

from gwase import BSE, GW
from gwase.convergence.gaps.search import Search
from gwase.inputs import keywords
from gwase.storage.codec import decode, encode
from gwase.storage.keys import NotInKey, Rounded, key_of

START = {
    "dft": {"pseudopotentials": "hgh", "ecut": 100, "kpts": (1, 1, 2), "quiet": True},
    "gw": {"ecut_screening": 25, "nbands": 16, "frequency": "hybertsen-louie"},
    "bse": {"valence": 2, "conduction": 2, "kpts": (1, 1, 2)},
}
CONTOUR = {"gw": {"frequency": "contour-deformation"}}
ITERATED = {"gw": {"self_consistency": "evgw0", "tolerance": 1, "coulomb_average": "head"}}
OPEN_BASIS = {"gw": {"ecut_screening": None, "nbands": None, "kpts": (1, 1, 1)}}
# The calculator, the keyword, its new value, and the other settings under which it matters.
CHANGES = [
    ("dft", "xc", "PW", {}),
    ("dft", "ecut", 110, {}),
    ("dft", "kpts", (1, 1, 3), {}),
    ("dft", "soc", False, {}),
    (
        "dft",
        "pseudopotentials",
        {"Ga": "hgh-13", "As": "hgh"},
        {"dft": {"smearing": 2.0}, "gw": {"nbands": 36}},
    ),
    ("dft", "smearing", 1.5, {}),
    ("dft", "symprec", 0.05, {}),
    ("gw", "kpts", {"size": (1, 1, 2), "shift": (0, 0, 0.5)}, {}),
    ("gw", "ecut_screening", 35, {}),
    ("gw", "nbands", 17, {}),
    ("gw", "nbands", 17, {"gw": {"spin_orbit": "scalar-screening"}}),
    ("gw", "nbands", 18, {"bse": {"scissor": 1.0, "kpts": (2, 1, 2)}}),
    ("gw", "accuracy", 1.5, OPEN_BASIS),
    ("gw", "frequency", "cohsex", {}),
    ("gw", "static_remainder", False, {}),
    ("gw", "all_electron", False, {}),
    ("gw", "coulomb_average", "head", {"bse": {"scissor": 1.0}}),
    ("gw", "q0_direction", (0, 0, 1), {}),
    ("gw", "spin_orbit", "perturbative", {}),
    ("gw", "pole_frequency", 10, {"gw": {"frequency": "godby-needs"}}),
    ("gw", "imaginary_frequencies", 6, CONTOUR),
    ("gw", "frequency_step", 1.0, CONTOUR),
    ("gw", "subspace_threshold", 0.5, CONTOUR),
    ("gw", "subspace_size", 3, CONTOUR),
    ("gw", "shortcuts", False, {"gw": {"kpts": (2, 2, 4), "nbands": 40}, "bse": {"scissor": 1.0}}),
    ("gw", "self_consistency", "evgw", {"gw": {"tolerance": 1}}),
    ("gw", "updated_bands", 12, ITERATED),
    ("gw", "tolerance", 0.01, {"gw": ITERATED["gw"] | {"self_consistency": "evgw"}}),
    ("bse", "valence", 4, {}),
    ("bse", "conduction", 4, {}),
    ("bse", "kpts", (2, 1, 2), {}),
    ("bse", "accuracy", 0.9, {"bse": {"scissor": 1.0}, "dft": {"soc": False, "kpts": (2, 2, 2)}}),
    ("bse", "scissor", 0.9, {"bse": {"scissor": 1.0}}),
    ("bse", "tda", False, {}),
    ("bse", "dipoles", "momentum", {"bse": {"solver": "iterative"}}),
    ("bse", "spin", "triplet", {"dft": {"soc": False}}),
    ("bse", "direct", False, {"bse": {"solver": "iterative"}}),
    ("bse", "kernel", "factorized", {"bse": {"kernel_tolerance": 0.2}}),
    ("bse", "kernel_tolerance", 0.05, {"bse": {"kernel": "factorized", "kernel_tolerance": 0.2}}),
]
# These must leave the numbers alone.
NEUTRAL = [
    ("dft", "symmetry", False, {}),
    ("dft", "maxiter", 50, {}),
    ("dft", "allow_ghosts", True, {}),
    ("dft", "hubbard", {"Ga": 0}, {}),  # test_magnets.py changes a U
    ("gw", "time_limit", 1e6, {}),
    ("gw", "maxiter", 5, ITERATED),
    ("gw", "precision", "double", {}),
    ("bse", "solver", "iterative", {}),
]


def chain(settings, **run):
    atoms = zincblende()
    atoms.positions[1, 0] += 0.01  # which a large symprec takes back
    dft = hgh_dft(atoms, **settings["dft"], **run)
    gw = GW(dft, **settings["gw"])
    return {"dft": dft, "gw": gw, "bse": BSE(gw, **settings["bse"])}


def numbers(calculators):
    dft, gw, bse = calculators.values()
    filled = int(dft.get_number_of_electrons()) // (2 - dft.parameters["soc"])
    levels = gw.quasiparticles([(0, 0, 0)], [0, filled - 1, filled]).energies[0]
    spectrum = bse.spectrum([2.0, 4.0], broadening=1.0).eps2 / 100
    return np.concatenate(
        [[dft.get_potential_energy()], levels, bse.excitons(2).energies, spectrum]
    )


def test_every_keyword_is_tried():
    tables = {"dft": keywords.DFT, "gw": keywords.GW, "bse": keywords.BSE}
    tried = {(role, name) for role, name, _, _ in CHANGES + NEUTRAL}
    assert tried == {(role, name) for role, table in tables.items() for name in table}


@pytest.mark.long
@pytest.mark.parametrize("part", range(4))
def test_a_changed_calculator_equals_a_fresh_one(part, tmp_path):
    """One chain on one folder takes all the changes, so memory and disk fill with old outputs."""
    every = CHANGES + NEUTRAL
    used = chain(START, directory=tmp_path)
    for number in np.random.default_rng(12).permutation(len(every))[part::4]:
        role, name, value, context = every[number]
        settings = {x: START[x] | context.get(x, {}) for x in START}
        for x, calculator in used.items():
            own = {
                key: v
                for key, v in calculator.default_parameters.items()
                if key not in keywords.RUN
            }
            calculator.set(**own | settings[x])
        before = numbers(used)
        used[role].set(**{name: value})
        settings[role][name] = value
        after = numbers(used)
        assert_allclose(after, numbers(chain(settings)), atol=2e-5, rtol=0, err_msg=name)
        assert (abs(after - before).max() > 1e-4) == (number < len(CHANGES)), name


def test_a_search_resumes_with_the_settings_that_it_chose(tmp_path, monkeypatch):
    def search():
        dft = hgh_dft(zincblende(), ecut=110, kpts=(2, 2, 2), soc=False, directory=tmp_path)
        return GW(dft, accuracy=0.005, time_limit=1, ecut_screening=25, nbands=10).converge()

    first = search()
    assert any("time limit" in warning for warning in first.warnings)
    # With its first runs on disk, a second search would have time for more.
    monkeypatch.setattr(Search, "climb", None)
    assert str(search()) == str(first)


@dataclass(frozen=True)
class Inner:
    size: Annotated[float, Rounded(3)]
    note: Annotated[str, NotInKey("It is for people.")] = ""


@dataclass(frozen=True)
class Outer:
    inner: Inner
    nested: tuple[Inner, ...] = ()


def test_keys_follow_the_fields():
    assert key_of(Outer(Inner(-1e-9, "text"))) == {"inner": {"size": 0.0}, "nested": []}
    assert key_of(Outer(Inner(0.12345), (Inner(1.0),))) == {
        "inner": {"size": 0.123},
        "nested": [{"size": 1.0}],
    }
    with pytest.raises(TypeError, match="cannot be part of a key"):
        key_of(Outer(Inner(1.0), (object(),)))


def test_datasets_are_found_by_their_names_and_not_by_their_order():
    @dataclass
    class Terms:
        first_n: np.ndarray
        last_n: np.ndarray

    @dataclass
    class Step:
        residual: float
        terms: Terms

    piece = encode(Step(0.5, Terms(np.zeros(2), np.ones(2))))
    assert piece.keys() == {"residual", "terms.first_n", "terms.last_n"}
    found = decode(Step, dict(reversed(piece.items())))
    assert (found.residual, found.terms.last_n.tolist()) == (0.5, [1, 1])
