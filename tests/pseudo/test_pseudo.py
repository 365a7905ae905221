import gzip
import http.server
import io
import re
import ssl
import subprocess
import tarfile
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.data import chemical_symbols
from ase.units import Bohr, Hartree
from common import hgh_dft, program, require, shared, zincblende
from numpy.testing import assert_allclose
from typed_files import SILICON_HGH

from gwase import DFT, GW, GwaseError
from gwase.cli.main import main
from gwase.pseudo import tables
from gwase.pseudo.atom import first_density
from gwase.pseudo.files import read_potential
from gwase.pseudo.ghosts import find_ghosts
from gwase.pseudo.hgh import builtin
from gwase.pseudo.numbers import espresso_functional
from gwase.pseudo.oncv.generator import blank_potential
from gwase.pseudo.oncv.recipe import table
from gwase.pseudo.semicore import has_split_shell


def silicon(potentials, **options):
    return hgh_dft(
        zincblende("SiSi", 5.43),
        **{"ecut": 200, "kpts": (2, 2, 2), "pseudopotentials": potentials, **options},
    )


def with_functional(code):
    return SILICON_HGH.replace("3 1 1 0", f"3 {code} 1 0")


@pytest.mark.parametrize(
    ("code", "name", "energy", "gap"),
    [
        (1, "Teter", -7.8305629773, 0.08892),
        (11, "PBE", -7.8515763635, 0.09171),
        (-116133, "PBEsol", -7.8312199974, 0.08890),
    ],
)
def test_functionals_against_abinit(tmp_path, code, name, energy, gap):
    """ABINIT 9.6.2 with this file, in Hartree. The gap is that at Γ."""
    (tmp_path / "Si.hgh").write_text(with_functional(code))
    atoms = zincblende("SiSi", 10.26 * Bohr)
    dft = DFT(atoms, pseudopotentials=tmp_path, ecut="10 Ha", kpts=(2, 2, 2), soc=False)
    assert dft.link.setup.settings["xc"] == name
    assert dft.get_potential_energy() / Hartree == pytest.approx(energy, abs=2e-6)
    levels = dft.band_energies([(0, 0, 0)], 5)[0] / Hartree
    assert levels[4] - levels[3] == pytest.approx(gap, abs=2e-5)


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (" SLA  PW   NOGX NOGC   PW ", "PW"),
        (" SLA  PZ   NOGX NOGC   LDA", "PZ"),
        ("SLA PW PBE PBE PBE", "PBE"),
        ("SLA-PW-PSX-PSC", "PBEsol"),
        (" SLA  PW   PSX  PSC    PBEsol", "PBEsol"),
        ("XC-000I-000I-116L-133L-000I-000I", "PBEsol"),
        ("SLA PW PBE", "SLA PW PBE"),  # exchange of PBE without its correlation
        ("SLA PW RPB PBC REVPBE", "SLA PW RPB PBC REVPBE"),
    ],
)
def test_names_of_functionals(text, name):
    assert espresso_functional(text) == name


def test_a_scalar_file_never_passes_as_relativistic(tmp_path):
    upf = shared("pseudopotentials/lda/Si_r.upf").read_text()
    only_s = re.sub(r'number_of_proj="\s*\d+"', 'number_of_proj="1"', upf)
    only_s = re.sub(r"(?s)(<PP_DIJ[^>]*>\s*\S+)[^<]*", r"\1\n", only_s)
    for text in (SILICON_HGH.replace("0.000373 0.014437", "0 0"), only_s):
        file = tmp_path / str(len(text))
        file.write_text(text)
        with pytest.raises(GwaseError, match="no spin-orbit terms"):
            silicon({"Si": file}).plan()
        assert silicon({"Si": file}, soc=False).get_number_of_electrons() == 8


@pytest.mark.parametrize(
    ("report", "hint"),
    [('{"ppgen_hints": {"high": {"ecut": 18}}}', 18), ("{}", None), ("[", None), ("", None)],
)
def test_a_report_without_hints_blocks_nothing(tmp_path, report, hint):
    upf = shared("pseudopotentials/pbe/Si_r.upf").read_text()
    (tmp_path / "t_upf.tgz").write_bytes(archive({"Si.upf": upf}))
    (tmp_path / "t_djrepo.tgz").write_bytes(archive({"Si.djrepo": report + " "}))
    assert (
        read_potential(tables.install(str(tmp_path / "t_upf.tgz")) / "Si.upf").cutoff_hint == hint
    )
    assert silicon("t").get_number_of_electrons() == 8


def test_a_table_that_is_not_installed_gets_its_command():
    for name in ("nc-fr-04_pbesol_standard", "NC-FR-04_pbesol_standard_upf"):
        with pytest.raises(GwaseError, match=r"gwase pseudo install nc-fr-04_pbesol_standard$"):
            silicon(name).plan()


def test_a_d_shell_without_s_and_p_is_named_in_the_results():
    dft = hgh_dft(bulk("CdF2", "fluorite", 5.4), ecut=600, kpts=(1, 1, 1), soc=False)
    levels = GW(dft, ecut_screening=25, nbands=18).quasiparticles([0, 0, 0], [12, 13])
    (warning,) = (x for x in levels.warnings if "shell" in x)
    assert "Cd has the 4d shell without 4s and 4p" in warning
    assert not [x for x in dft.dos().warnings if "shell" in x]
    assert "The default potential has all three" in warning


def test_the_default_table_splits_none_of_the_shells_that_the_standard_one_does():
    files = shared("pseudopotentials/pseudodojo/standard").glob("*.upf.gz")
    split = {x.symbol for x in map(read_potential, files) if has_split_shell(x)}
    assert " ".join(sorted(split)) == "As Bi Ga Ge In Pb Po Rn Sb Se Sn Te Tl"
    assert not [x for x in table().values() if has_split_shell(blank_potential(x, "PBE"))]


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
    assert [path.name for path in files if find_ghosts(read_potential(path))] == ["Si-ghost.upf"]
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
            missing = re.match("/missing|/unhinted.*djrepo", self.path)
            self.send_response(404 if missing else 200)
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
        said = capsys.readouterr().err
        assert message in said
        assert f"{server}/{fault}/{name}_djrepo.tgz" in said
        assert f"gwase pseudo install {name}_upf.tgz" in said
        assert not list(tables.cache().iterdir())
    assert main(["pseudo", "install", name, "--server", f"{server}/good"]) == 0
    assert main(["pseudo", "install", tables.KNOWN[1], "--server", f"{server}/unhinted"]) == 0
    assert main(["pseudo", "list"]) == 0
    assert re.search(f"{name} +1 potentials", capsys.readouterr().out)
    assert silicon(name, ecut=None).link.setup.cutoff == 7.0


def test_a_certificate_of_an_unknown_authority_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=127.0.0.1"]
    command = [program("openssl"), *request, "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    with http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as running:
        running.socket = context.wrap_socket(running.socket, server_side=True)
        threading.Thread(target=running.handle_request, daemon=True).start()
        with pytest.raises(GwaseError, match=r"VERIFY_FAILED.*SSL_CERT_FILE.*pseudo install"):
            tables.install(tables.KNOWN[0], server=f"https://127.0.0.1:{running.server_port}")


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


@pytest.mark.parametrize("symbol", ["Fe", "Ga"])
def test_the_solved_atom_has_the_density_of_the_generator(symbol):
    potential = read_potential(shared(f"pseudopotentials/pseudodojo/standard/{symbol}.upf.gz"))
    length_G = np.linspace(0, 8, 17)
    solved_G = first_density(replace(potential, valence_r=None), length_G)
    assert abs(solved_G - potential.valence(length_G)).max() < 0.05 * potential.charge
