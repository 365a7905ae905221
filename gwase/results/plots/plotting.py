"""What the plots share. Matplotlib is imported only when one is drawn."""

import io
import re
from pathlib import Path
from typing import Any

from gwase.errors import GwaseError
from gwase.parallel.comm import world
from gwase.storage.files import write_atomically

BLUE = "#1f5fa8"
RED = "#c8372d"
GREY = "0.55"
_DPI = 200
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
    if filename is not None:
        _save(ax.figure, filename)
    if show:
        import matplotlib.pyplot as plt

        plt.show()
    return ax


def _save(figure: Any, filename: Any) -> None:
    """The picture is drawn in memory, so that a failure leaves an earlier file whole."""
    if hasattr(filename, "write"):
        if world().rank == 0:
            figure.savefig(filename, dpi=_DPI)
        return
    path = Path(filename)
    if not path.suffix:  # Matplotlib's rule
        path = Path(f"{str(path).rstrip('.')}.{figure.canvas.get_default_filetype()}")
    kind = path.suffix[1:].lower()
    known = figure.canvas.get_supported_filetypes()
    if kind not in known:
        raise GwaseError(f"Cannot draw {path}. End its name in one of .{', .'.join(known)}.")
    if world().rank == 0:
        picture = io.BytesIO()
        figure.savefig(picture, format=kind, dpi=_DPI)
        write_atomically(path, picture.getbuffer())
