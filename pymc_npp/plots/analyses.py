"""Plots of an analysis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_npp.basics.digits import as_given, percent, shown
from pymc_npp.plots.canvas import GREY, as_text, one_axes, require_result, stacked_axes

if TYPE_CHECKING:
    from pymc_npp.analysis.approximation import ApproximatePrior
    from pymc_npp.analysis.curve import Sensitivity
    from pymc_npp.analysis.report import Report
    from pymc_npp.results.a0_densities import A0Densities

# Beyond this many sources, curves and colours can no longer be told apart.
MOST_CURVES = 8
_WIDE = 20  # intervals that span more than this factor are drawn on a log scale
_LARGEST_DRAWN = 1e100  # Matplotlib's margins and ticks overflow well before floats do


def _drawable(table: pd.DataFrame) -> pd.DataFrame:
    """Under a vague prior, a ratio's interval can end beyond any axis."""
    figures = table[["mean", "median", "lower", "upper"]]
    figures = figures.clip(-_LARGEST_DRAWN, _LARGEST_DRAWN)
    figures = figures.mask((figures > 0) & (figures < 1 / _LARGEST_DRAWN), 1 / _LARGEST_DRAWN)
    return table.assign(**figures)


def _scale_for(result: Sensitivity, table: pd.DataFrame) -> str:
    """On a linear scale, a long upper tail would squeeze the median against the axis."""
    lowest, highest = table["lower"].min(), table["upper"].max()
    is_wide = lowest > 0 and highest > _WIDE * lowest
    return "log" if result.point_estimate == "median" and is_wide else "linear"


def _a0_density(ax: Axes, densities: A0Densities, source: int, **style: Any) -> None:
    nodes = densities.nodes
    if densities.grid is not None:
        ax.plot(densities.grid, densities.posterior(source), **style)
    elif np.ptp(nodes.values[:, source]):
        masses, edges = np.histogram(nodes.values[:, source], 25, (0, 1), weights=nodes.weights)
        ax.plot(edges.repeat(2), np.r_[0, masses.repeat(2), 0], **style)
    else:
        ax.axvline(nodes.values[0, source], **style)


def _cap_spikes(ax: Axes) -> None:
    """A density that is infinite at an end would flatten all the rest."""
    curves = [np.asarray(line.get_data()) for line in ax.lines if np.size(line.get_xdata()) > 2]
    top = max((y[(x > 2e-4) & (x < 0.995)].max() for x, y in curves), default=1.0)
    ax.set_ylim(0, 1.1 * top)


def discount(report: Report, *, ax: Axes | None = None) -> Axes:
    """Plot the prior and the posterior of each source's a0; with many sources, as intervals.

    Returns
    -------
    Axes

    Examples
    --------
    >>> <borrowing>
    >>> ax = npp.plots.discount(npp.report(borrowing, "p"))
    """
    require_result(report, "Report", "report")
    labels, densities, table = report.sensitivity.labels, report.sensitivity.a0_densities, report.a0
    assert densities is not None
    if len(table) > MOST_CURVES:
        ax, positions = one_axes(ax, 1 + 0.19 * len(table)), -np.arange(len(table))
        ax.hlines(positions, table["lower"], table["upper"], color="C0", lw=1.5)
        ax.plot(table["mean"], positions, "C0o", ms=4, label="posterior mean and interval")
        ax.plot(table["prior_mean"], positions, "|", color="black", label="prior mean")
        ax.set_yticks(positions, list(map(as_text, table.index)), fontsize="small")
        ax.set(xlabel="a0", xlim=(0, 1), ylim=(-len(table), 1))
        ax.legend(ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        return ax
    ax = one_axes(ax)
    for source, label in enumerate(labels or ["posterior"]):
        _a0_density(ax, densities, source, color=f"C{source}", label=as_text(label))
    if densities.grid is not None:
        priors = densities.priors()
        is_shared = all(np.array_equal(prior, priors[0]) for prior in priors)
        for source, prior in enumerate(priors[:1] if is_shared else priors):
            color, name = GREY if is_shared else f"C{source}", "_" * bool(source) + "prior"
            ax.plot(densities.grid, prior, color=color, ls="--", lw=1, label=name)
    _cap_spikes(ax)
    ax.set(xlabel="a0", ylabel="probability" if densities.grid is None else "density", xlim=(0, 1))
    ax.legend(ncols=1 + len(table) // 4)
    return ax


def approximate_prior(prior: ApproximatePrior, *, ax: Axes | None = None) -> Axes:
    """Plot a mixture and its components over a histogram of the power prior.

    Returns
    -------
    Axes

    Examples
    --------
    >>> <borrowing>
    >>> ax = npp.plots.approximate_prior(npp.approximate_prior(borrowing, "p"))
    """
    require_result(prior, "ApproximatePrior", "approximate_prior")
    ax, mixture = one_axes(ax), prior.mixture
    low, middle, high = np.interp([0.005, 0.5, 0.995], prior.cumulative, prior.points)
    # A vague tail would squeeze the body of the density into one bar.
    reach = 6 * np.ptp(np.interp([0.25, 0.75], prior.cumulative, prior.points))
    edges = np.linspace(max(low, middle - reach), min(high, middle + reach), 61)
    heights = np.diff(np.interp(edges, prior.points, prior.cumulative)) / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color="0.85", label="power prior")
    x = np.linspace(edges[0], edges[-1], 400)
    ax.plot(x, mixture.pdf(x), color="C0", label=f"{prior.family} mixture")
    for weights in np.diag(mixture.weights) if len(mixture.weights) > 1 else ():
        ax.plot(x, replace(mixture, weights=weights).pdf(x), color="C0", ls=":", lw=1)
    ax.set(xlabel=as_text(prior.quantity), ylabel="density")
    ax.legend()
    return ax


def sensitivity(
    result: Sensitivity | Report, *, axes: Sequence[Axes] | None = None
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
    result = cast("Sensitivity", getattr(result, "sensitivity", result))
    require_result(result, "Sensitivity", "sensitivity or report")
    densities, table = result.a0_densities, _drawable(result.table.sort_values(result.over))
    heights = [2.0, 2.0] if result.claim else [3.0]
    panels = stacked_axes(axes, heights + [1.2] * (densities is not None))
    x, top, bottom = table[result.over], panels[0], panels[-1]
    band: dict[str, Any] = {"alpha": 0.2, "lw": 0}
    label = f"{percent(result.interval)} interval"
    top.set_yscale(_scale_for(result, table))
    top.fill_between(x, table["lower"], table["upper"], label=label, **band)
    top.plot(x, table[result.point_estimate], label=result.point_estimate)
    top.set_ylabel(as_text(result.quantity))
    absorbed = f"no evidence: the model absorbs {as_text(result.over)}"
    top.legend(ncols=2, title=absorbed if result.absorbed_by else None)
    if result.claim:
        middle, chance, margin = panels[1], table["probability"], 2 * table["probability_mcse"]
        middle.fill_between(x, chance - margin, chance + margin, **band)
        middle.plot(x, chance)
        label = f"threshold {as_given(result.threshold)}"
        middle.axhline(result.threshold, color=GREY, ls="--", lw=1, label=label)
        for point, error in zip(
            result.tipping_points or (), result.tipping_mcse or (), strict=True
        ):
            label = f"tips at {as_text(result.over)} = {shown(point, error=error)}"
            middle.plot(point, result.threshold, "C3o", label=label)
            for panel in panels:
                panel.axvline(point, color="C3", ls=":", lw=1)
        middle.set_ylabel(as_text(f"P({result.claim})"))
        title = None if result.tipping_points else "no tipping point found"
        middle.legend(title=None if result.absorbed_by else title)
    if densities is None:
        bottom.set_xlabel(as_text(result.over))
        return panels
    if result.over == "weight":
        bottom.plot(x, table["posterior_weight"])
        bottom.set(xlabel="prior weight", ylabel="posterior\nweight", xlim=(0, 1), ylim=(0, 1))
        return panels
    labels = result.labels or ("a0",)
    moving = [
        k for k, label in enumerate(labels) if result.source is None or label == result.source
    ]
    if len(moving) > MOST_CURVES:
        bottom.vlines(densities.nodes.mean, 0, 0.6, label="the mean for each source")
    for source in moving if len(moving) <= MOST_CURVES else ():
        _a0_density(bottom, densities, source, color=f"C{source}", label=as_text(labels[source]))
    _cap_spikes(bottom)
    for panel in panels:
        panel.set_xlim(0, 1)
    xlabel = "a0"
    if result.labels:
        xlabel += " of every source" if result.source is None else f" of {as_text(result.source)}"
        bottom.set_ylim(0, 1.5 * bottom.get_ylim()[1])
        bottom.legend(ncols=4, fontsize="small", loc="upper center", frameon=False)
    ylabel = "posterior\nof a0" if len(densities.nodes.values) > 1 else "fixed a0"
    bottom.set(xlabel=xlabel, ylabel=ylabel, yticks=[])
    return panels


def forest(report: Report, *, ax: Axes | None = None) -> Axes:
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
    require_result(report, "Report", "report")
    ax, table = one_axes(ax, 2.4), _drawable(report.estimates.drop("prior only", errors="ignore"))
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
    return ax
