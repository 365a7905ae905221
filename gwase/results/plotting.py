"""What the plots share. Matplotlib is imported only when one is drawn."""

import re
from typing import Any

from gwase.parallel.comm import world
from gwase.storage.files import unwritable

BLUE = "#1f5fa8"
RED = "#c8372d"
GREY = "0.55"
_GREEK = {"G": "Γ", "Gamma": "Γ", "Sigma": "Σ", "Delta": "Δ", "Lambda": "Λ"}


def axes(ax: Any, size: tuple[float, float] = (5.0, 3.6)) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.tick_params(direction="in", top=True, right=True)
    return ax


def plain(text: str) -> str:
    """A user's text as a label: not mathematics, and not hidden by a leading underscore."""
    text = str(text).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def point_label(name: str) -> str:
    letters, digits = re.fullmatch(r"(.*?)((?<=[^\W\d])\d*|)", name, re.DOTALL).groups()  # type: ignore[union-attr]
    return plain(_GREEK.get(letters, letters)) + digits.translate(
        str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
    )


def legend_above(ax: Any) -> None:
    ax.legend(
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=4,
        frameon=False,
        borderaxespad=0,
        columnspacing=1,
    )


def finish(ax: Any, filename: Any, show: bool = False) -> Any:
    if filename is not None and world().rank == 0:
        try:
            ax.figure.savefig(filename, dpi=200)
        except OSError as error:
            raise unwritable(filename, error) from None
    if show:
        import matplotlib.pyplot as plt

        plt.show()
    return ax
