"""What the plots share. Matplotlib is imported only when one is drawn."""

import re
from typing import Any

from gwase.parallel.comm import world
from gwase.storage.files import unwritable

BLUE = "#1f5fa8"
RED = "#c8372d"
GREY = "0.55"
_GREEK = {"Gamma": "Γ", "Sigma": "Σ", "Delta": "Δ", "Lambda": "Λ"}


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
    """From ASE's name of a point, in which G is Γ."""
    return _with_subscript(name, _GREEK | {"G": "Γ"})


def pymatgen_label(label: str) -> str:
    """From one like X_1, \\Sigma or SIGMA_0. Here G and g are points of their own."""
    greek = _GREEK | {name.upper(): letter for name, letter in _GREEK.items()}
    return _with_subscript(re.sub(r"[\\_{}]", "", label), greek)


def _with_subscript(name: str, greek: dict[str, str]) -> str:
    letters, digits = re.fullmatch(r"(.*?)((?<=[^\W\d])\d*|)", name, re.DOTALL).groups()  # type: ignore[union-attr]
    subscript = digits.translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))
    return plain(greek.get(letters, letters)) + subscript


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
