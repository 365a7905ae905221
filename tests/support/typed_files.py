"""Small files as users type them."""

import numpy as np

SILICON_HGH = """Silicon, Phys. Rev. B 58, 3641
14 4 010605
3 1 1 0 2001 0
0.44 -7.336103 0 0 0
0.422738 5.906928 3.258196 0
0.484278 2.727013 0 0
0.000373 0.014437 0
"""


CELL_TAGS = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]


LABELLED = "label fract_x fract_y fract_z"


TYPED = "label type_symbol fract_x fract_y fract_z"


def cif(cell, head, sites, columns=LABELLED, tail=""):
    cell = (cell,) * 3 + (90,) * 3 if np.isscalar(cell) else cell
    lines = ["data_x", *(f"_cell_{tag} {x}" for tag, x in zip(CELL_TAGS, cell)), head, "loop_"]
    return "\n".join([*lines, *(f"_atom_site_{x}" for x in columns.split()), *sites, tail, ""])
