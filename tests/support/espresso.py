"""Running the real pw.x, and reading what it gives."""

import os
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
from ase.units import Hartree
from common import program


def execute(name, text, folder):
    done = subprocess.run(
        [program(name)],
        input=text,
        cwd=folder,
        capture_output=True,
        text=True,
        check=False,
        env=os.environ | {"OMP_NUM_THREADS": "1"},
    )
    assert done.returncode == 0, done.stdout[-2000:]
    return done.stdout


def pw(
    folder,
    atoms,
    potentials,
    system="",
    kpts="automatic\n2 2 2 0 0 0",
    calculation="scf",
    forces=True,
):
    for file in potentials.values():
        shutil.copyfile(file, folder / file.name)
    species = "\n".join(f"{symbol} 1 {file.name}" for symbol, file in potentials.items())
    positions = "\n".join(
        f"{atom.symbol} {atom.x:.12f} {atom.y:.12f} {atom.z:.12f}" for atom in atoms
    )
    cell = "\n".join(" ".join(f"{x:.12f}" for x in row) for row in atoms.cell.array)
    text = f"""&control calculation='{calculation}', prefix='x', outdir='.',
pseudo_dir='.', tprnfor=.{forces}. /
&system ibrav=0, nat={len(atoms)}, ntyp={len(potentials)}, ecutwfc=16, {system} /
&electrons conv_thr=1e-11, diago_full_acc=.true. /
ATOMIC_SPECIES\n{species}\nATOMIC_POSITIONS angstrom\n{positions}
CELL_PARAMETERS angstrom\n{cell}\nK_POINTS {kpts}\n"""
    execute("pw.x", text, folder)
    return folder / "x.save"


def bands_of(save):
    output = ElementTree.parse(save / "data-file-schema.xml").find("output")
    cell = np.array(
        [output.findtext(f"atomic_structure/cell/a{i}").split() for i in (1, 2, 3)], float
    )
    points, levels = (
        np.array([x.findtext(name).split() for x in output.iter("ks_energies")], float)
        for name in ("k_point", "eigenvalues")
    )
    return (
        points @ cell.T / float(output.find("atomic_structure").get("alat")),
        levels * Hartree,
        output,
    )


SPINOR = "noncolin=.true., lspinorb=.true., nbnd=16"
