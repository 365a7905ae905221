import gzip
import http.server
import io
import re
import tarfile
import threading
from pathlib import Path

import numpy as np
import pytest
from ase.data import chemical_symbols
from ase.units import Hartree
from common import require, shared, zincblende
from numpy.testing import assert_allclose

from gwase import DFT, GwaseError
from gwase.cli.main import main
from gwase.pseudo import tables
from gwase.pseudo.files import read_potential
from gwase.pseudo.ghosts import find_ghosts
from gwase.pseudo.hgh import builtin
from gwase.xc.functionals import lda_potential

SILICON_HGH = """Silicon, Phys. Rev. B 58, 3641
14 4 010605
3 1 1 0 2001 0
0.44 -7.336103 0 0 0
0.422738 5.906928 3.258196 0
0.484278 2.727013 0 0
0.000373 0.014437 0
"""


def silicon(potentials, **options):
    return DFT(
        zincblende("SiSi", 5.43),
        **{"ecut": 200, "kpts": (2, 2, 2), "pseudopotentials": potentials, **options},
    )


def test_the_table_covers_hydrogen_to_radon(tmp_path):
    for symbol in chemical_symbols[1:87]:
        potential = builtin(symbol)
        for channel in potential.channels:
            assert_allclose(channel.beta_ir**2 @ potential.weight_r, 1, atol=1e-8)
    (tmp_path / "any.name").write_bytes(gzip.compress(SILICON_HGH.encode()))
    assert read_potential(tmp_path / "any.name").digest == builtin("Si").digest
    assert (
        DFT(zincblende(), pseudopotentials={"Ga": "hgh-13", "As": "hgh"}).get_number_of_electrons()
        == 18
    )


@pytest.mark.parametrize("name", ["lda/Si_r", "pbe/Si_r", "lda/Ga-d_r"])
def test_upf_and_psp8_give_the_same_bands(name):
    files = [shared(f"pseudopotentials/{name}.{kind}") for kind in ("upf", "psp8")]
    if "Si" in name:
        levels = [silicon({"Si": file}).band_energies([(0.1, 0.2, 0.3)], 16)[0] for file in files]
    else:
        calculators = [
            DFT(zincblende(), ecut=500, kpts=(1, 1, 1), pseudopotentials={"Ga": file, "As": "hgh"})
            for file in files
        ]
        levels = [dft.band_energies([(0.1, 0.2, 0.3)], 24)[0] for dft in calculators]
    assert np.ptp(levels[0] - levels[1]) < 0.002


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("</PP_INFO>", "a < b & c </PP_INFO>"),
        lambda text: re.sub(r'index="1\d"', 'index="*"', text).replace("PP_BETA.10", "PP_BETA.1"),
        lambda text: re.sub(r'"\n\s+(\w+=)', r'" \1', text),
        lambda text: re.sub(r'cutoff_radius_index="[ \d]+"', "", text),
        lambda text: re.sub(r"(\d)E([-+])", r"\1D\2", text),
        lambda text: re.sub(r"(\d)E([-+])(\d\d)\b", r"\1\g<2>0\3", text),
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    ],
    ids=[
        "not XML",
        "indices",
        "one line",
        "no cutoff index",
        "D exponents",
        "bare exponents",
        "Windows",
    ],
)
def test_upf_files_as_published(change, tmp_path):
    original = shared("pseudopotentials/lda/Si_r.upf")
    (tmp_path / "Si.upf").write_bytes(change(original.read_text()).encode())
    assert read_potential(tmp_path / "Si.upf").digest == read_potential(original).digest


def test_hints_folders_and_functionals():
    dft = silicon(shared("pseudopotentials/pbe"), ecut=None)
    assert (dft.link.setup.settings["ecut"], dft.link.setup.settings["xc"]) == (
        pytest.approx(18 * Hartree),
        "PBE",
    )
    with pytest.raises(GwaseError, match="several potentials for Ga"):
        DFT(zincblende(), pseudopotentials=shared("pseudopotentials/lda")).plan()
    with pytest.raises(GwaseError, match="recommends no cutoff"):
        silicon(shared("pseudopotentials/lda"), ecut=None).plan()
    with pytest.raises(GwaseError, match="made for PBE"):
        silicon(shared("pseudopotentials/pbe"), xc="LDA").plan()


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("C.pbe-rrkjus.UPF", "ultrasoft"),
        ("Ge.pbe-kjpaw.UPF", "PAW"),
        ("Pt.rel-pbe-n-rrkjus.UPF", "ultrasoft"),
    ],
)
def test_other_kinds_are_refused(name, kind):
    file = Path("/usr/share/espresso/pseudo") / name
    require(file.exists(), "Debian's quantum-espresso-data")
    with pytest.raises(GwaseError, match=f"{kind}.*norm-conserving"):
        read_potential(file)


def test_only_the_faulty_potential_has_a_ghost():
    files = [
        path for path in shared("pseudopotentials").glob("*/*") if path.suffix in (".upf", ".psp8")
    ]
    assert [path.name for path in files if find_ghosts(read_potential(path), lda_potential)] == [
        "Si-ghost.upf"
    ]
    with pytest.raises(GwaseError, match="ghost state"):
        silicon(shared("pseudopotentials/faulty")).get_potential_energy()


def archive(members):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as tar:
        for name, text in members.items():
            info = tarfile.TarInfo(name)
            info.size, info.type, info.linkname = (
                (len(text), tarfile.REGTYPE, "") if text else (0, tarfile.SYMTYPE, "../outside")
            )
            tar.addfile(info, io.BytesIO(text.encode()))
    return buffer.getvalue()


@pytest.fixture
def server():
    """On loopback. It serves a table whole under /good, cut off under /cut, and with a wrong byte
    under /corrupt.
    """
    hints = archive({"Si.djrepo": '{"hints": {"normal": {"ecut": 7.0}}}'})

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            data = bytearray(
                hints if "djrepo" in self.path else archive({"table/Si.upf": SILICON_HGH})
            )
            data[-6] ^= self.path.startswith("/corrupt")
            self.send_response(404 if self.path.startswith("/missing") else 200)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data[:100] if self.path.startswith("/cut") else data)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_installing_from_a_server(server, capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    name = tables.KNOWN[0]
    for fault, message in (
        ("cut", "cut off"),
        ("corrupt", "not a sound tar archive"),
        ("missing", "404"),
    ):
        assert main(["pseudo", "install", name, "--server", f"{server}/{fault}"]) == 1
        assert message in capsys.readouterr().err
        assert not list(tables.cache().iterdir())
    assert main(["pseudo", "install", name, "--server", f"{server}/good"]) == 0
    assert main(["pseudo", "list"]) == 0
    assert re.search(f"{name} +1 potentials", capsys.readouterr().out)
    assert silicon(name, ecut=None).link.setup.cutoff == 7.0


def test_archive_paths_cannot_reach_outside(tmp_path):
    file = tmp_path / "mine.tgz"
    file.write_bytes(
        archive(
            {"../../../Si.hgh": SILICON_HGH, f"{tmp_path}/Si-2.hgh": SILICON_HGH, "link.upf": ""}
        )
    )
    folder = tables.install(str(file))
    assert {path for path in tmp_path.rglob("*") if not path.is_dir()} == {
        file,
        folder / "Si.hgh",
        folder / "Si-2.hgh",
    }
    for name, message in (("../up", "cannot name a table"), ("mine", "installed already")):
        with pytest.raises(GwaseError, match=message):
            tables.install(str(file), name)
