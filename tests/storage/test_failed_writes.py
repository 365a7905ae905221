"""A write that fails midway names its cause, and leaves an earlier file as it was."""

import inspect
import io
from contextlib import contextmanager

import pytest
from common import on_gw_grid, write_input
from matplotlib import pyplot

import gwase
from gwase import GwaseError
from gwase.cli.main import main

resource = pytest.importorskip("resource")


@contextmanager
def room_for(size):
    """The system itself refuses the bytes of any file beyond that size, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.fixture(scope="module")
def writers(gaas):
    bse = on_gw_grid(gaas, valence=2, conduction=2)
    levels, excitons, spectrum = gaas.quasiparticles(), bse.excitons(4), bse.spectrum()
    bands = gaas.dft.band_structure("GX", npoints=3)
    yield {
        "save.json": levels.save,
        "write_eqp.dat": levels.write_eqp,
        "write_eigenvalues.dat": excitons.write_eigenvalues,
        "write_absorption.dat": spectrum.write_absorption,
        "write.txt": spectrum.write,
        "write.json": bands.write,
        "write_exciton_cube.cube": lambda path: bse.write_exciton_cube(path, cells=(1, 1, 1)),
        "plot.png": lambda path: bands.plot(filename=path),
        "plot.pdf": lambda path: spectrum.plot(filename=path),
        "plot.svg": lambda path: levels.plot(filename=path),
    }
    pyplot.close("all")


def test_no_writer_is_left_out(writers):
    classes = filter(inspect.isclass, (getattr(gwase, name) for name in gwase.__all__))
    names = {x for cls in classes for x in dir(cls) if x.startswith(("write", "save"))}
    assert names <= {name.partition(".")[0] for name in writers}


@pytest.mark.parametrize("share", [0.5, 0.98])
def test_the_earlier_file_stays(writers, tmp_path, share):
    for name, write in writers.items():
        file = tmp_path / name
        write(file)
        size = file.stat().st_size
        file.write_text("earlier")
        with pytest.raises(GwaseError, match="Cannot write"), room_for(int(share * size)):
            write(file)
        assert file.read_text() == "earlier", name
    assert {x.name for x in tmp_path.iterdir()} == writers.keys()


def test_the_names_of_a_picture_follow_matplotlib(writers, tmp_path):
    stream = io.BytesIO()
    for target in (tmp_path / "bare", stream):
        writers["plot.png"](target)
    assert (tmp_path / "bare.png").read_bytes() == stream.getvalue()
    with pytest.raises(GwaseError, match=r"End its name in .*\.png"):
        writers["plot.png"](tmp_path / "bands.dat")


def test_the_outputs_of_a_run_stay(tmp_path, capsys):
    text = '[structure]\nfile = "gaas.vasp"\n'
    text += '[dft]\npseudopotentials = "hgh"\necut = 100\nkpts = [1, 1, 1]\nsoc = false\n'
    command = ["run", str(write_input(tmp_path, text)), "--quiet"]
    folder = tmp_path / "input.gwase"
    assert main(command) == 0
    before = {x: x.read_bytes() for x in folder.iterdir() if x.is_file()}
    with room_for(1000):
        assert (main(command), main(["plot", str(folder)])) == (1, 1)
    assert capsys.readouterr().err.count("Error: Cannot write") == 2
    assert {x: x.read_bytes() for x in folder.iterdir() if x.is_file()} == before
