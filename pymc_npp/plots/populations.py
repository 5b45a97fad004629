"""The balance of a trial and its external patients."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_npp.plots.canvas import GREY, as_text, require_result, stacked_axes
from pymc_npp.results.balance import BalanceRecord
from pymc_npp.results.display import row_label

_SMALL_DIFFERENCE = 0.1  # in sds


def balance_heights(result: BalanceRecord) -> list[float]:
    """Of the panel of differences, and then of one for each history."""
    return [0.9 + 0.22 * len(result.table)] + [1.5] * len(result.digests)


def balance(result: BalanceRecord, *, axes: Sequence[Axes] | None = None) -> tuple[Axes, ...]:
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
    require_result(result, BalanceRecord, "balance")
    panels = stacked_axes(axes, balance_heights(result), shares_x=False)
    _differences(panels[0], result.table)
    for ax, label in zip(panels[1:], result.digests, strict=True):
        if label is None:
            _overlap(ax, result.scores, "history")
        else:
            _overlap(ax, result.scores.loc[label], as_text(label))
    return panels


def _differences(ax: Axes, table: pd.DataFrame) -> None:
    positions = -np.arange(len(table))
    ax.axvspan(-_SMALL_DIFFERENCE, _SMALL_DIFFERENCE, color="0.92")
    ax.hlines(positions, table["before"], table["after"], color="0.75", lw=1)
    ax.plot(table["before"], positions, "o", color=GREY, mfc="white", label="before")
    ax.plot(table["after"], positions, "o", color="C0", label="after")
    ax.set_yticks(positions, [as_text(row_label(key)) for key in table.index])
    ax.set(xlabel="trial less history, in the trial's sd", ylim=(0.3 - len(table), 0.7))
    ax.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)


def _overlap(ax: Axes, scores: pd.DataFrame, history: str) -> None:
    new, old = scores[scores["current"]], scores[~scores["current"]]
    bins = np.histogram_bin_edges(scores["score"], 25).tolist()
    histogram = partial(ax.hist, bins=bins, density=True)
    histogram(new["score"], color="0.8", label="trial")
    outline = partial(histogram, old["score"], histtype="step")
    outline(color=GREY, ls="--", label=history)
    outline(weights=old["weight"], color="C0", lw=1.5, label="weighted")
    ax.set(xlabel="propensity score", yticks=[], ylim=(0, 1.35 * ax.get_ylim()[1]))
    ax.legend(ncols=3, fontsize="small", loc="upper center", frameon=False)
