"""How large a hidden bias the conclusion of a formula model can bear."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from pymc_npp.analysis.sensitivity import sensitivity
from pymc_npp.digits import as_given, shown
from pymc_npp.plots.canvas import as_text

_RATIOS = np.array([1 / 3, 0.6, 0.8, 1, 1.25, 1 / 0.6, 3])
_LEVELS = [0.1, 0.2, 0.35, 0.5, 0.75, 1]
_PRECISION = 0.05


def bias_note(ratio: str, unit: float, asked: Any) -> list[Any]:
    """`ratio` names exp(bias). If it is empty, the bias is a difference, and `unit` an sd."""
    if asked.claim is None:
        return []
    values = np.log(_RATIOS) * (1 if ratio else unit / np.log(_RATIOS[-1]))
    options = {name: getattr(asked, name) for name in ("claim", "threshold", "random_seed")}
    curve = sensitivity(
        asked.model,
        asked.quantity,
        over="bias",
        values=values,
        a0=_LEVELS,
        precision=_PRECISION,
        progressbar=False,
        **options,
    )
    asked.problems += curve.problems
    scaled, kind = (np.exp, ratio) if ratio else (np.asarray, "a difference in means")
    low, high = scaled(values[[0, -1]])
    sentences = [
        f"A hidden bias is {kind}, of the history's patients to patients of the trial who are "
        "alike in all that the model knows."
    ]
    is_met = bool(curve.holds_at_first)
    for point, error in zip(curve.tipping_points or (), curve.tipping_mcse or (), strict=True):
        size = shown(float(scaled(point)), error=error * (np.exp(point) if ratio else 1))
        # Seen from no bias, the criterion is as it is on the nearer side.
        outcome = "overturn the claim" if is_met == (point > 0) else "meet the criterion"
        way = "or more" if point > 0 else "or less"
        sentences.append(f"Allowing for {kind} of {size} {way} would {outcome}.")
        is_met = not is_met
    if not curve.tipping_points:
        outcome = "overturns the claim" if is_met else "would meet the criterion"
        sentences.append(f"No bias from {low:.3g} to {high:.3g} {outcome}.")
    elif len(curve.tipping_points) > 1:
        sentences.append("Each of these holds up to the next, away from no bias.")
    table = curve.table.drop(columns="ess").set_index("bias")
    table.index = pd.Index(
        [f"{value:.3g}" for value in scaled(values)], name=kind.partition(" ")[2]
    )
    return [" ".join(sentences), table, _picture(curve, table.index)]


def _picture(curve: Any, labels: pd.Index) -> Figure:
    grid = curve.surface.pivot(index="a0", columns="bias", values="probability")
    figure = Figure(figsize=(6.8, 3.4), layout="constrained")
    figure.set_label(
        f"P({curve.claim}) over the bias and a fixed a0. A black line marks where it crosses the "
        f"threshold, {as_given(curve.threshold)}; in the blue part the criterion is met."
    )
    ax, middle = figure.subplots(), special.ndtri(curve.threshold)
    # The probit is nearly linear between the values analysed.
    heights = special.ndtri(grid.to_numpy().clip(1e-6, 1 - 1e-6))
    steps = middle + np.arange(-3, 4) / 2
    filled = ax.contourf(grid.columns, grid.index, heights, steps, cmap="RdBu", extend="both")
    if heights.min() < middle < heights.max():
        ax.contour(grid.columns, grid.index, heights, [middle], colors="black")
    bar = figure.colorbar(filled, label=as_text(f"P({curve.claim})"))
    bar.set_ticks(list(steps), labels=[f"{chance:.4g}" for chance in special.ndtr(steps).round(4)])
    ax.axvline(0, color="0.3", ls=":", lw=1)
    ax.set_xticks(grid.columns, labels)
    ax.set(xlabel=f"bias, as {labels.name}", ylabel="a0")
    return figure
