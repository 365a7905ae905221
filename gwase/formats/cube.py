"""Gaussian's cube format, for a density in a block of cells."""

import tempfile

from ase import Atoms

from gwase.arrays import Array
from gwase.errors import GwaseError


def cube_text(
    atoms: Atoms, first_cell: Array, cells: Array, density_xyz: Array, comment: str
) -> str:
    """The density is normalised to 1 in the block, in 1/Å³."""
    from ase.io.cube import write_cube

    corner = first_cell @ atoms.cell.array
    block = atoms.copy()
    block.wrap()
    block = block.repeat(cells.tolist())
    block.translate(corner)
    normalised_xyz = density_xyz / (density_xyz.mean() * block.cell.volume)
    try:
        with tempfile.TemporaryFile("w+") as text:  # ASE needs a real file
            write_cube(text, block, normalised_xyz, corner, comment)
            text.write("\n")  # fails on a full disk, where NumPy may have lost its last lines
            text.seek(0)
            return text.read()
    except OSError as error:
        raise GwaseError(
            f"Cannot write the cube by way of {tempfile.gettempdir()}: {error}. Make room there, "
            "or point TMPDIR at a larger disk."
        ) from None
