"""A calculation names the methods and potentials that it uses, and no others."""

import shutil

import pytest
from ase.build import bulk
from common import hgh_dft, shared

from gwase import BSE, DFT, GW
from gwase.inputs.keywords import GW as GW_KEYWORDS
from gwase.inputs.keywords import defaults
from gwase.results.citations import citations


def silicon(**options):
    return hgh_dft(bulk("Si"), ecut=120, kpts=(2, 2, 2), quiet=True, **options)


def test_each_link_of_the_chain_adds_its_methods():
    dft = silicon()
    gw = GW(dft, nbands=20)
    ground, levels, optics = (set(x.citations()) for x in (dft, gw, BSE(gw)))
    assert ground == {"Program", "HGH potentials", "LDA"}
    assert levels - ground == {"GW", "GW and BSE with spinors", "Plasmon pole", "Static remainder"}
    assert optics - levels == {"BSE"}


def test_a_scissor_and_scalar_states_leave_out_what_they_do_not_use():
    cited = BSE(GW(silicon(soc=False), nbands=10), scissor=0.7).citations()
    assert set(cited) == {"Program", "HGH potentials", "LDA", "BSE"}


@pytest.mark.parametrize(
    ("options", "author"),
    [
        ({"frequency": "hybertsen-louie"}, "Hybertsen"),
        ({"frequency": "godby-needs"}, "Godby"),
        ({"frequency": "contour-deformation"}, "Lebègue"),
        ({"frequency": "cohsex"}, "Hybertsen"),
        ({"self_consistency": "evgw0"}, "Shishkin"),
        ({"self_consistency": "qsgw"}, "Kotani"),
        ({"accuracy": 0.1}, "Klimeš"),
    ],
)
def test_schemes(options, author):
    cited = citations(
        {
            "dft": {"soc": False},
            "gw": defaults(GW_KEYWORDS) | {"frequency": "godby-needs"} | options,
        },
        {},
    )
    assert sum(author in paper for paper in cited.values()) == 1


def test_a_table_is_told_from_a_lone_file(tmp_path):
    table = shared("pseudopotentials/pseudodojo/standard")
    cited = silicon(pseudopotentials=table).citations()
    assert set(cited) == {"Program", "ONCV potentials", "PseudoDojo", "PBE"}
    shutil.copy(table / "Si.upf.gz", tmp_path)
    cited = silicon(pseudopotentials=tmp_path).citations()
    assert "PseudoDojo" not in cited
    assert cited["Potential of Si"] == "the authors of Si.upf.gz"


def test_other_codes_states_bring_no_potentials():
    assert list(DFT.from_berkeleygw(shared("berkeleygw/WFN.h5")).citations()) == ["Program"]
