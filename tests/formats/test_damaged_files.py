"""A damaged file is read, or refused with a GwaseError that names it: never anything else."""

import gzip

import h5py
import pytest
from common import shared, write_input
from damage import damaged
from typed_files import SILICON_HGH

from gwase import GwaseError
from gwase.cli.input_file import read_job
from gwase.formats.berkeleygw import Wavefunctions, read_field
from gwase.formats.vxc_table import read_vxc_table
from gwase.pseudo.files import read_potential


@pytest.mark.parametrize("name", ["Si_r.upf", "Si_r.psp8", "hgh"])
def test_potentials(name, tmp_path):
    (tmp_path / "hgh").write_text(SILICON_HGH)
    source = tmp_path / "hgh" if name == "hgh" else shared(f"pseudopotentials/lda/{name}")
    damaged(source, tmp_path / "potential", lambda: read_potential(tmp_path / "potential"), 50)


@pytest.mark.parametrize("name", ["WFNq", "WFN.h5", "RHO", "vxc.dat"])
def test_berkeleygw_files(name, tmp_path):
    cell, file = Wavefunctions(shared("berkeleygw/WFNq")).cell, tmp_path / name
    readers = {
        "RHO": lambda: read_field(file, "RHO", cell),
        "vxc.dat": lambda: read_vxc_table(file),
    }
    damaged(
        shared(f"berkeleygw/{name}"),
        file,
        readers.get(name, lambda: Wavefunctions(file).states(1, 0, 4)),
        40,
    )


@pytest.mark.parametrize("name", ["input.toml", "gaas.vasp"])
def test_input(name, tmp_path):
    file = write_input(tmp_path)
    damaged(tmp_path / name, tmp_path / name, lambda: read_job(file))


def test_limits_on_size(tmp_path):
    (tmp_path / "bomb.upf").write_bytes(gzip.compress(b" " * 40 * 2**20))
    with pytest.raises(GwaseError, match="more than 32 MB"):
        read_potential(tmp_path / "bomb.upf")
    with h5py.File(tmp_path / "WFN.h5", "w") as file:
        file.create_dataset("mf_header/kpoints/nspin", (10**6, 10**6), "i4", chunks=True)
    with pytest.raises(GwaseError, match="larger than the file"):
        Wavefunctions(tmp_path / "WFN.h5")
