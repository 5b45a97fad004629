"""The balance of a trial and its external patients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from pymc_npp.plots.canvas import GREY, as_text, require_result, stacked_axes

if TYPE_CHECKING:
    from pymc_npp.formula.weighting.balance import Balance


def balance_heights(result: Balance) -> list[float]:
    return [0.9 + 0.22 * len(result.table), *[1.5] * len(result.digests)]


def balance(result: Balance, *, axes: Sequence[Axes] | None = None) -> tuple[Axes, ...]:
    """Plot the standardized differences and then, for each history, the overlap of the scores.

    Returns
    -------
    tuple of Axes

    Examples
    --------
    >>> import pandas as pd, pymc_npp as npp
    >>> frames = pd.DataFrame({"age": range(45, 70)}), pd.DataFrame({"age": range(40, 70)})
    >>> axes = npp.plots.balance(npp.balance(*frames, ["age"]))
    """
    require_result(result, "Balance", "balance")
    top, *rest = panels = stacked_axes(axes, balance_heights(result), shares_x=False)
    table, positions = result.table, -np.arange(len(result.table))
    top.axvspan(-0.1, 0.1, color="0.92")
    top.hlines(positions, table["before"], table["after"], color="0.75", lw=1)
    top.plot(table["before"], positions, "o", color=GREY, mfc="white", label="before")
    top.plot(table["after"], positions, "o", color="C0", label="after")
    names = [": ".join(map(str, key)) if isinstance(key, tuple) else key for key in table.index]
    top.set_yticks(positions, list(map(as_text, names)))
    top.set(xlabel="trial less history, in the trial's sd", ylim=(0.3 - len(table), 0.7))
    top.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    for ax, label in zip(rest, result.digests, strict=True):
        rows = result.scores if label is None else result.scores.loc[label]
        new, old = rows[rows["current"]], rows[~rows["current"]]
        bins = np.histogram_bin_edges(rows["score"], 25).tolist()
        name = as_text("history" if label is None else label)
        ax.hist(new["score"], bins, density=True, color="0.8", label="trial")
        ax.hist(old["score"], bins, density=True, histtype="step", color=GREY, ls="--", label=name)
        style = {"histtype": "step", "color": "C0", "lw": 1.5, "label": "weighted"}
        ax.hist(old["score"], bins, density=True, weights=old["weight"], **style)  # type: ignore[arg-type]
        ax.set(xlabel="propensity score", yticks=[], ylim=(0, 1.35 * ax.get_ylim()[1]))
        ax.legend(ncols=3, fontsize="small", loc="upper center", frameon=False)
    return panels
