"""What all the plots share."""

from collections.abc import Sequence

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from pymc_npp.results.chapters import Picture

GREY = "0.45"
HIDDEN = "_nolegend_"  # the label of a line that a legend leaves out
_WIDTH = 6.5  # in inches, as all heights are


def as_text(value: object) -> str:
    """Keep a user's text from being read as mathematics, or hidden from a legend."""
    text = str(value).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def one_axes(ax: Axes | None, height: float = 4.0) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(_WIDTH, height), layout="constrained")
    return ax


def stacked_axes(
    axes: Sequence[Axes] | None, heights: list[float], shares_x: bool = True
) -> tuple[Axes, ...]:
    if axes is None:
        figure = plt.figure(figsize=(_WIDTH, sum(heights) + 0.8), layout="constrained")
        axes = figure.subplots(len(heights), sharex=shares_x, height_ratios=heights)
    if np.shape(np.array(axes, dtype=object)) != (len(heights),):
        raise ValueError(f"This plot has {len(heights)} panels. Pass that many axes.")
    assert axes is not None
    return tuple(axes)


def panels_of(picture: Picture, axes: Sequence[Axes] | None) -> tuple[Axes, ...]:
    if axes is None:
        size = _WIDTH, sum(picture.heights) + 0.8
        return picture.panels_in(plt.figure(figsize=size, layout="constrained"))
    return stacked_axes(np.ravel(np.array(axes)).tolist(), [*picture.heights] * picture.columns)


def require_result(value: object, kind: type, maker: str) -> None:
    """`maker` names the public function that returns such a result."""
    if not isinstance(value, kind):
        raise TypeError(f"This plot takes the result of {maker}, not {type(value).__name__}.")
