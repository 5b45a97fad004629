"""Plots of an analysis."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_npp.basics.digits import as_given, percent, shown
from pymc_npp.plots.canvas import GREY, HIDDEN, as_text, one_axes, require_result, stacked_axes
from pymc_npp.results.a0_densities import A0Densities
from pymc_npp.results.analysis import ApproximatePriorRecord, ReportRecord, SensitivityRecord

# Beyond this many sources, curves and colours can no longer be told apart.
MOST_CURVES = 8
HEIGHT_OF_A_SOURCE = 0.19  # in inches, where each source has a row
_WIDE = 20  # intervals that span more than this factor are drawn on a log scale
_LARGEST_DRAWN = 1e100  # Matplotlib's margins and ticks overflow well before floats do
_BAND: dict[str, Any] = {"alpha": 0.2, "lw": 0}


def _drawable(table: pd.DataFrame) -> pd.DataFrame:
    """A ratio's interval can end beyond any axis, and a median may not be reached."""
    figures = table[["mean", "median", "lower", "upper"]]
    largest = figures.where(np.isfinite(figures)).max(axis=None)
    figures = figures.replace({"upper": np.inf}, 1.5 * largest).replace(np.inf, np.nan)
    figures = figures.clip(-_LARGEST_DRAWN, _LARGEST_DRAWN)
    is_tiny = (figures > 0) & (figures < 1 / _LARGEST_DRAWN)
    return table.assign(**figures.mask(is_tiny, 1 / _LARGEST_DRAWN))


def _scale_for(result: SensitivityRecord, table: pd.DataFrame) -> str:
    """On a linear scale, a long upper tail would squeeze the median against the axis."""
    lowest, highest = table["lower"].min(), table["upper"].max()
    is_wide = lowest > 0 and highest > _WIDE * lowest
    return "log" if result.point_estimate == "median" and is_wide else "linear"


def _a0_density(ax: Axes, densities: A0Densities, source: int, **style: Any) -> None:
    """Draw a density if a0 has one, steps if it has only some values, and a line if it is fixed."""
    values = densities.nodes.values[:, source]
    if densities.grid is not None:
        ax.plot(densities.grid, densities.posterior(source), **style)
    elif np.ptp(values) > 0:
        masses, edges = np.histogram(values, 25, range=(0, 1), weights=densities.nodes.weights)
        ax.plot(edges.repeat(2), np.r_[0, masses.repeat(2), 0], **style)
    else:
        ax.axvline(values[0], **style)


def _cap_spikes(ax: Axes) -> None:
    """A density that is infinite at an end would flatten all the rest."""
    peaks = []
    for line in ax.lines:
        a0, density = np.asarray(line.get_data())
        is_vertical_line = len(a0) <= 2
        if not is_vertical_line:
            away_from_ends = (a0 > 2e-4) & (a0 < 0.995)
            peaks.append(density[away_from_ends].max())
    ax.set_ylim(0, 1.1 * max(peaks, default=1.0))


def discount(report: ReportRecord, *, ax: Axes | None = None) -> Axes:
    """Plot the prior and the posterior of each source's a0; with many sources, as intervals.

    Returns
    -------
    Axes

    Examples
    --------
    >>> <borrowing>
    >>> ax = npp.plots.discount(npp.report(borrowing, "p"))
    """
    require_result(report, ReportRecord, "report")
    sources = len(report.a0)
    if sources > MOST_CURVES:
        ax = one_axes(ax, 1 + HEIGHT_OF_A_SOURCE * sources)
        _a0_intervals(ax, report.a0)
        return ax
    densities = report.sensitivity.a0_densities
    assert densities is not None
    ax = one_axes(ax)
    for source, label in enumerate(report.sensitivity.labels or ["posterior"]):
        _a0_density(ax, densities, source, color=f"C{source}", label=as_text(label))
    _a0_priors(ax, densities)
    _cap_spikes(ax)
    ax.set(xlabel="a0", ylabel="probability" if densities.grid is None else "density", xlim=(0, 1))
    ax.legend(ncols=1 + sources // 4)
    return ax


def _a0_intervals(ax: Axes, table: pd.DataFrame) -> None:
    positions = -np.arange(len(table))
    ax.hlines(positions, table["lower"], table["upper"], color="C0", lw=1.5)
    ax.plot(table["mean"], positions, "C0o", ms=4, label="posterior mean and interval")
    ax.plot(table["prior_mean"], positions, "|", color="black", label="prior mean")
    ax.set_yticks(positions, list(map(as_text, table.index)), fontsize="small")
    ax.set(xlabel="a0", xlim=(0, 1), ylim=(-len(table), 1))
    ax.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)


def _a0_priors(ax: Axes, densities: A0Densities) -> None:
    """A prior that all the sources share is drawn once."""
    if densities.grid is None:
        return
    priors = densities.priors()
    if all(np.array_equal(prior, priors[0]) for prior in priors):
        ax.plot(densities.grid, priors[0], color=GREY, ls="--", lw=1, label="prior")
        return
    for source, prior in enumerate(priors):
        label = "prior" if source == 0 else HIDDEN
        ax.plot(densities.grid, prior, color=f"C{source}", ls="--", lw=1, label=label)


def approximate_prior(prior: ApproximatePriorRecord, *, ax: Axes | None = None) -> Axes:
    """Plot a mixture and its components over a histogram of the power prior.

    Returns
    -------
    Axes

    Examples
    --------
    >>> <borrowing>
    >>> ax = npp.plots.approximate_prior(npp.approximate_prior(borrowing, "p"))
    """
    require_result(prior, ApproximatePriorRecord, "approximate_prior")
    ax = one_axes(ax)
    mixture = prior.mixture
    low, middle, high = np.interp([0.005, 0.5, 0.995], prior.cumulative, prior.points)
    # A vague tail would squeeze the body of the density into one bar.
    reach = 6 * np.ptp(np.interp([0.25, 0.75], prior.cumulative, prior.points))
    edges = np.linspace(max(low, middle - reach), min(high, middle + reach), 61)
    heights = np.diff(np.interp(edges, prior.points, prior.cumulative)) / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color="0.85", label="power prior")
    x = np.linspace(edges[0], edges[-1], 400)
    ax.plot(x, mixture.pdf(x), color="C0", label=f"{mixture.family} mixture")
    if len(mixture.weights) > 1:
        for one_weight in np.diag(mixture.weights):
            component = replace(mixture, weights=one_weight)
            ax.plot(x, component.pdf(x), color="C0", ls=":", lw=1)
    ax.set(xlabel=as_text(prior.quantity), ylabel="density")
    ax.legend()
    return ax


def sensitivity(
    result: SensitivityRecord | ReportRecord, *, axes: Sequence[Axes] | None = None
) -> tuple[Axes, ...]:
    """Plot the quantity, the claim's probability if there is one, and over a0 its posterior.

    Returns
    -------
    tuple of Axes

    Examples
    --------
    >>> <borrowing>
    >>> axes = npp.plots.sensitivity(npp.sensitivity(borrowing, "p", claim="< 0.15"))
    """
    if isinstance(result, ReportRecord):
        result = result.sensitivity
    require_result(result, SensitivityRecord, "sensitivity or report")
    table = _drawable(result.table.sort_values(result.over))
    densities = result.a0_densities
    heights = [2.0, 2.0] if result.claim else [3.0]
    if densities is not None:
        heights.append(1.2)
    panels = stacked_axes(axes, heights)
    _quantity_panel(panels[0], result, table)
    if result.claim:
        _claim_panel(panels[1], result, table)
        for panel in panels:
            for point in result.tipping_points or ():
                panel.axvline(point, color="C3", ls=":", lw=1)
    bottom = panels[-1]
    if densities is None:
        bottom.set_xlabel(as_text(result.over))
    elif result.over == "weight":
        bottom.plot(table["weight"], table["posterior_weight"])
        bottom.set(xlabel="prior weight", ylabel="posterior\nweight", xlim=(0, 1), ylim=(0, 1))
    else:
        _a0_panel(bottom, result, densities)
        for panel in panels:
            panel.set_xlim(0, 1)
    return panels


def _quantity_panel(ax: Axes, result: SensitivityRecord, table: pd.DataFrame) -> None:
    x = table[result.over]
    ax.set_yscale(_scale_for(result, table))
    label = f"{percent(result.interval)} interval"
    ax.fill_between(x, table["lower"], table["upper"], label=label, **_BAND)
    ax.plot(x, table[result.point_estimate], label=result.point_estimate)
    ax.set_ylabel(as_text(result.quantity))
    absorbed = f"no evidence: the model absorbs {as_text(result.over)}"
    ax.legend(ncols=2, title=absorbed if result.absorbed_by else None)


def _claim_panel(ax: Axes, result: SensitivityRecord, table: pd.DataFrame) -> None:
    x, is_alone = table[result.over], len(result.criteria) == 1
    for position, each in enumerate(result.criteria):
        chance, margin = table[each.column], 2 * table[f"{each.column}_mcse"]
        color, label = f"C{position}", HIDDEN if is_alone else as_text(f"P({each.claim})")
        ax.fill_between(x, chance - margin, chance + margin, color=color, **_BAND)
        ax.plot(x, chance, color=color, label=label)
        label = f"threshold {as_given(each.threshold)}" if is_alone else HIDDEN
        ax.axhline(each.threshold, color=GREY if is_alone else color, ls="--", lw=1, label=label)
    for point, error in zip(result.tipping_points or (), result.tipping_mcse or (), strict=True):
        label = f"tips at {as_text(result.over)} = {shown(point, error=error)}"
        gaps = {c: abs(np.interp(point, x, table[c.column]) - c.threshold) for c in result.criteria}
        ax.plot(point, min(gaps, key=lambda each: gaps[each]).threshold, "C3o", label=label)
    ax.set_ylabel(as_text(f"P({result.claim})") if is_alone else "probability")
    searched_in_vain = not result.tipping_points and not result.absorbed_by
    ax.legend(title="no tipping point found" if searched_in_vain else None)


def _a0_panel(ax: Axes, result: SensitivityRecord, densities: A0Densities) -> None:
    moving = {
        source: label
        for source, label in enumerate(result.labels or ["a0"])
        if result.source is None or label == result.source
    }
    if len(moving) > MOST_CURVES:
        ax.vlines(densities.nodes.mean, 0, 0.6, label="the mean for each source")
    else:
        for source, label in moving.items():
            _a0_density(ax, densities, source, color=f"C{source}", label=as_text(label))
    _cap_spikes(ax)
    xlabel = "a0"
    if result.labels:
        xlabel += " of every source" if result.source is None else f" of {as_text(result.source)}"
        ax.set_ylim(0, 1.5 * ax.get_ylim()[1])  # room for the legend
        ax.legend(ncols=4, fontsize="small", loc="upper center", frameon=False)
    ylabel = "posterior\nof a0" if len(densities.nodes.values) > 1 else "fixed a0"
    ax.set(xlabel=xlabel, ylabel=ylabel, yticks=[])


def forest(report: ReportRecord, *, ax: Axes | None = None) -> Axes:
    """Plot the quantity's estimate and interval without borrowing, with it, and with pooling.

    The estimate is that of the report's conclusion: the mean, or for a ratio the median.

    Returns
    -------
    Axes

    Examples
    --------
    >>> <borrowing>
    >>> ax = npp.plots.forest(npp.report(borrowing, "p"))
    """
    require_result(report, ReportRecord, "report")
    ax = one_axes(ax, 2.4)
    table = _drawable(report.estimates.drop("prior only", errors="ignore"))
    asked = report.sensitivity
    ax.set_xscale(_scale_for(asked, table))
    colors = ["C0" if label == "borrowing" else GREY for label in table.index]
    positions = -np.arange(len(table))
    ax.hlines(positions, table["lower"], table["upper"], colors=colors, lw=2)
    ax.scatter(table[asked.point_estimate], positions, c=colors, zorder=3)
    ax.set_yticks(positions, table.index)
    drawn = f"{asked.point_estimate} and {percent(asked.interval)} interval"
    ax.set_xlabel(f"{as_text(asked.quantity)}: {drawn}")
    ax.set_ylim(0.4 - len(table), 0.6)
    if np.isinf(report.estimates["upper"][table.index]).any() and table["upper"].notna().any():
        ax.set_xlim(right=table["upper"].max())  # so that the interval runs off the edge
    return ax
