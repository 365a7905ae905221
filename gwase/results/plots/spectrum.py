"""An optical constant against the energy."""

from typing import Any

import numpy as np

from gwase.arrays import Array
from gwase.results.plots import plotting

BULK_LABELS = {
    "eps1": r"$\varepsilon_1$",
    "eps2": r"$\varepsilon_2$",
    "refractive_index": "Refractive index",
    "extinction": "Extinction coefficient",
    "absorption": "Absorption coefficient (1/cm)",
    "reflectivity": "Reflectivity",
    "loss": "Loss function",
    "alpha1": r"Re $\alpha$ (Å)",
    "alpha2": r"Im $\alpha$ (Å)",
    "absorbance": "Absorbance",
    "kerr_rotation": "Kerr rotation (°)",
    "kerr_ellipticity": "Kerr ellipticity (°)",
    "faraday_rotation": "Faraday rotation (°/cm)",
    "faraday_ellipticity": "Faraday ellipticity (°/cm)",
    "circular_dichroism": "Circular dichroism",
}
LAYER_LABELS = {name: label.replace("°/cm", "°") for name, label in BULK_LABELS.items()}
_OF_EITHER_SIGN = ("eps1", "alpha1", "kerr", "faraday", "circular_dichroism")
_COLOURS = (plotting.BLUE, plotting.RED, plotting.GREY)


def draw(
    ax: Any, energy_w: Array, value_w: Array, quantity: str, label: str | None, line: dict[str, Any]
) -> Any:
    """Add one curve, in the next colour, and leave room for the legend above all of them."""
    ax = plotting.axes(ax)
    colour = _COLOURS[len(ax.lines)] if len(ax.lines) < len(_COLOURS) else None
    style = {"lw": 1.6, "color": colour, **line}
    ax.plot(energy_w, value_w, label=label and plotting.plain(label), **style)
    ax.margins(x=0)
    if not quantity.startswith(_OF_EITHER_SIGN):
        highest = max(np.max(drawn.get_ydata()) for drawn in ax.lines)
        ax.set_ylim(0, (1.25 if label else 1.05) * highest or 1)
    if label:
        ax.legend(frameon=False)
    return ax
