"""The pictures that a formula adds to its report. Each takes plain data, and then its panels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from scipy import special

from pymc_npp.basics.types import Array
from pymc_npp.plots.canvas import GREY, as_text, panels_of, require_result
from pymc_npp.results.analysis import ReportRecord, StatedCriterion
from pymc_npp.results.display import row_label

_NO_EVENT = "share with no event"


def picture(
    report: ReportRecord, name: str, *, axes: Sequence[Axes] | None = None
) -> tuple[Axes, ...]:
    """Plot one of the pictures that a formula adds to its report.

    Parameters
    ----------
    report : Report
    name : str
        A key of ``report.pictures``, such as "survival", "subgroups" or "hidden bias".
    axes : list of Axes, optional
        One for each of its panels.

    Returns
    -------
    tuple of Axes

    Examples
    --------
    >>> import pandas as pd, pymc_npp as npp
    >>> trial = pd.DataFrame({"arm": [0, 1] * 2, "sex": [*"FFMM"], "cured": [5, 9, 4, 7]})
    >>> registry = pd.DataFrame({"cured": [8]})
    >>> options = {"family": "binomial", "treatment": "arm", "by": "sex", "a0": 0.5}
    >>> model = npp.from_formula("cbind(cured, 20 - cured) ~ arm", trial, registry, **options)
    >>> axes = npp.plots.picture(npp.report(model, "odds_ratio"), "subgroups")
    """
    require_result(report, ReportRecord, "report")
    if name not in report.pictures:
        raise ValueError(
            f"This report has no picture {name!r}. It has {list(report.pictures)}. For the others, "
            "see plots.forest, plots.discount, plots.sensitivity and plots.normalizer."
        )
    chosen = report.pictures[name]
    panels = panels_of(chosen, axes)
    chosen.draw(panels)
    return panels


class ArmCurves(NamedTuple):
    """A Kaplan-Meier curve, and the model's for the same patients."""

    label: str
    arm: int
    steps: tuple[Array, Array]
    times: Array
    fitted: pd.DataFrame  # the `median`, `lower` and `upper` at those times


def survival(
    curves: Sequence[ArmCurves], at_risk: pd.DataFrame, time: str, axes: Sequence[Axes]
) -> None:
    """`at_risk` has a row for each curve, and a column for each of some times."""
    ax, below = axes
    for row, each in enumerate(curves):
        color = f"C{each.arm}"
        band = each.fitted["lower"], each.fitted["upper"]
        ax.fill_between(each.times, *band, color=color, alpha=0.15, lw=0)
        ax.plot(each.times, each.fitted["median"], color=color, ls="--", lw=1)
        ax.step(*each.steps, where="post", color=color, lw=1.3, label=as_text(each.label))
        for at, count in at_risk.iloc[row].items():
            below.text(at, -row, f"{count:,}", color=color, ha="center", va="center", size="small")
    ax.set(ylabel=_NO_EVENT, xlabel=as_text(time), ylim=(0, 1.02), xticks=list(at_risk.columns))
    ax.tick_params(labelbottom=True)
    ax.legend(loc="best", frameon=False)
    below.set_title("Number at risk", loc="left", size="small")
    below.set_yticks(
        -np.arange(len(curves)), [as_text(each.label) for each in curves], size="small"
    )
    below.set_ylim(0.5 - len(curves), 0.5)
    below.tick_params(length=0, labelbottom=False)
    below.spines[:].set_visible(False)


def log_cumulative_hazards(
    steps: dict[str, tuple[Array, Array]], time: str, axes: Sequence[Axes]
) -> None:
    """`steps` has each arm's Kaplan-Meier curve."""
    [ax] = axes
    for label, (times, shares) in steps.items():
        drawn = (times > 0) & (shares > 0) & (shares < 1)
        ax.step(times[drawn], -np.log(shares[drawn]), where="post", lw=1.3, label=as_text(label))
    ax.set(xscale="log", yscale="log", xlabel=as_text(time), ylabel="cumulative hazard")
    for axis in (ax.xaxis, ax.yaxis):
        _plain_log_ticks(axis)
    ax.legend(frameon=False)


def rebuilt(
    given: tuple[Array, Array], steps: tuple[Array, Array], title: str, axes: Sequence[Axes]
) -> None:
    [ax] = axes
    ax.plot(*given, ".", color=GREY, ms=4, label="given")
    ax.step(*steps, where="post", lw=1.2, label="rebuilt")
    ax.set(xlabel="time", ylabel=_NO_EVENT, ylim=(0, 1.02))
    ax.legend(title=as_text(title))


def visits(table: pd.DataFrame, outcome: str, axes: Sequence[Axes]) -> None:
    """`table` has a row for each arm and visit."""
    [ax] = axes
    arms, labels = (table.index.unique(level) for level in (0, 1))
    for position, arm in enumerate(arms):
        own = table.xs(arm, level=0)
        x = np.arange(len(labels)) + 0.08 * (position - (len(arms) - 1) / 2)
        ax.vlines(x, own["lower"], own["upper"], color=f"C{position}", lw=1.2)
        ax.plot(x, own["median"], "o-", color=f"C{position}", ms=4, lw=1, label=as_text(arm))
    ax.set_xticks(np.arange(len(labels)), [as_text(label) for label in labels])
    ax.set(xlabel=as_text(table.index.names[1]), ylabel=as_text(f"mean {outcome}"))
    ax.legend(frameon=False)


class Intervals(NamedTuple):
    """One panel of a forest plot. The table's first column is the estimate."""

    table: pd.DataFrame
    title: str
    scale: str
    is_ratio: bool
    overall: float = np.nan


def subgroups(panels: Sequence[Intervals], axes: Sequence[Axes]) -> None:
    for ax, each in zip(axes, panels, strict=True):
        _intervals(ax, each.table, each.is_ratio, "C0" if ax is axes[0] else GREY)
        ax.axvline(float(each.is_ratio), color="black", lw=0.8)
        ax.axvline(each.overall, color="C0", ls=":", lw=1)
        ax.set_title(each.title, size="medium")
        ax.set_xlabel(as_text(each.scale))
    for ax in axes[1:]:
        ax.tick_params(labelleft=False)
    if len({each.scale for each in panels}) == 1:
        limits = np.array([ax.get_xlim() for ax in axes])
        for ax in axes:
            ax.set_xlim(limits.min(), limits.max())


def studies(table: pd.DataFrame, is_ratio: bool, axes: Sequence[Axes]) -> None:
    """The last row is the prior for a new study."""
    [ax] = axes
    ax.axvspan(*table[["lower", "upper"]].iloc[-1], color="C1", alpha=0.1, lw=0)
    _intervals(ax, table, is_ratio, ["C0"] * (len(table) - 1) + ["C1"])
    ax.set_xlabel(as_text(table.index.name))


def _intervals(ax: Axes, table: pd.DataFrame, is_ratio: bool, colors: str | list[str]) -> None:
    places = -np.arange(len(table))
    if is_ratio:
        ax.set_xscale("log")
        _plain_log_ticks(ax.xaxis)
    ax.hlines(places, table["lower"], table["upper"], colors=colors)
    ax.scatter(table.iloc[:, 0], places, c=colors, marker="s", s=22, zorder=3)
    ax.set_yticks(places, [as_text(row_label(key)) for key in table.index])
    ax.set_ylim(0.4 - len(table), 0.6)


class _LogTicks(ticker.Locator):
    """At 1, 2 and 5 times each power of ten, or more or fewer as the range has room."""

    def __call__(self) -> Sequence[float]:
        assert self.axis is not None
        low, high = self.axis.get_view_interval()
        if high < 3 * low:
            return ticker.MaxNLocator(5).tick_values(low, high)
        multiples = (1, 2, 5) if high < 200 * low else (1,)
        return ticker.LogLocator(subs=multiples, numticks=6).tick_values(low, high)


def _plain_log_ticks(axis: Axis) -> None:
    axis.set_major_locator(_LogTicks())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def bias_surfaces(
    surfaces: dict[StatedCriterion, pd.DataFrame], labels: pd.Index, axes: Sequence[Axes]
) -> None:
    """Each has a criterion's probability, with a row for each a0 and a column for each bias."""
    for ax, (criterion, chances) in zip(axes, surfaces.items(), strict=True):
        _bias_surface(ax, chances, criterion.claim, criterion.threshold)
        ax.set_xticks(chances.columns, labels)
    axes[-1].set_xlabel(labels.name)


def _bias_surface(ax: Axes, chances: pd.DataFrame, claim: str, threshold: float) -> None:
    middle = special.ndtri(threshold)
    # The probit is nearly linear between the values analysed.
    heights = special.ndtri(chances.to_numpy().clip(1e-6, 1 - 1e-6))
    steps = middle + np.arange(-3, 4) / 2
    filled = ax.contourf(chances.columns, chances.index, heights, steps, cmap="RdBu", extend="both")
    if heights.min() < middle < heights.max():
        ax.contour(chances.columns, chances.index, heights, [middle], colors="black")
    bar = ax.figure.colorbar(filled, label=as_text(f"P({claim})"))
    bar.set_ticks(list(steps), labels=[f"{chance:.4g}" for chance in special.ndtr(steps).round(4)])
    ax.axvline(0, color="0.3", ls=":", lw=1)
    ax.set_ylabel("a0")
