"""Plots. Each draws on the matplotlib axes given, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes

from pymc_npp.analysis.a0_integral import A0Distribution
from pymc_npp.analysis.report import Report
from pymc_npp.analysis.sensitivity import Sensitivity
from pymc_npp.common import Array, listed
from pymc_npp.design.results import OperatingCharacteristics
from pymc_npp.normalizer.fitted import Normalizer

__all__ = ["discount", "forest", "normalizer", "operating_characteristics", "sensitivity"]

_GREY = "0.45"


def _text(value: object) -> str:
    """Keep a user's text from being read as mathematics, or hidden from a legend."""
    text = str(value).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _axes(ax: Axes | None, height: float = 4.0) -> Axes:
    return plt.subplots(figsize=(6.5, height), layout="constrained")[1] if ax is None else ax


def _stacked_axes(axes: Sequence[Axes] | None, heights: list[float]) -> tuple[Axes, ...]:
    if axes is None:
        _, axes = plt.subplots(
            len(heights),
            sharex=True,
            height_ratios=heights,
            figsize=(6.5, sum(heights) + 0.8),
            layout="constrained",
        )
    if np.shape(np.array(axes, dtype=object)) != (len(heights),):
        raise ValueError(f"This plot has {len(heights)} panels. Pass that many axes.")
    assert axes is not None
    return tuple(axes)


def _require(value: object, kind: type, maker: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"This plot takes the result of {maker}, not {type(value).__name__}.")


def normalizer(
    fits: Normalizer | Sequence[Normalizer] | Mapping[Any, Normalizer],
    *,
    a0: Any = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """Plot log C above its error, with the diagnostics; for the paper's method, with its draws.

    Several fits are laid over one another, and the lower panel then shows where they part.
    With several sources, all move together. `a0` gives the values to plot at.
    """
    if not isinstance(fits, Mapping):
        listed_fits = fits if isinstance(fits, Sequence) else [fits]
        fits = {f"run {number}": fit for number, fit in enumerate(listed_fits, 1)}
    for fit in fits.values() or [None]:
        _require(fit, Normalizer, "fit_normalizer")
    top, bottom = _stacked_axes(axes, [3.0, 1.6])
    lowest = max(fit.a0_min for fit in fits.values())
    default = np.unique(np.r_[np.geomspace(1e-4, 1, 200), np.linspace(0, 1, 201)].clip(min=lowest))
    levels = default if a0 is None else np.asarray(a0, dtype=float)
    paths = [
        np.outer(levels, np.ones(len(f.sources))) if f.sources else levels for f in fits.values()
    ]
    curves = np.array([fit.log_c(path) for fit, path in zip(fits.values(), paths, strict=True)])

    for (label, fit), path, curve in zip(fits.items(), paths, curves, strict=True):
        [line] = top.plot(levels, curve, label=_text(label) if len(fits) > 1 else "fitted")
        color, margin, offset = line.get_color(), 2 * fit.stderr(path), curve - curves.mean(axis=0)
        bottom.fill_between(
            levels, offset - margin, offset + margin, color=color, alpha=0.5 / (1 + len(fits)), lw=0
        )
        bottom.plot(levels, offset, color=color, lw=1)
        _mark_draws(top, fit, color, levels, labelled=len(fits) == 1)
    if len(fits) == 1:
        top.set_title(_diagnosis(*fits.values()), fontsize="medium")
    top.set(ylabel="log C(a0)")
    top.legend()
    bottom.set_xlabel("a0 of every source" if paths[0].ndim > 1 else "a0")
    bottom.set_ylabel(
        "± 2 standard errors" if len(fits) == 1 else "minus the mean curve\n± 2 standard errors"
    )
    return top, bottom


def _mark_draws(ax: Axes, fit: Normalizer, color: Any, levels: Array, labelled: bool) -> None:
    figures, prefix = fit.diagnostics, "" if labelled else "_"
    if "histogram_a0" in figures:
        a0, log_c = np.array([figures["histogram_a0"], figures["histogram_log_c"]])
        shown = (a0 >= levels.min()) & (a0 <= levels.max())
        ax.plot(
            a0[shown],
            log_c[shown],
            "o",
            color=color,
            ms=3.5,
            mfc="none",
            label=f"{prefix}draws, binned",
        )
    if levels.min() <= (figures.get("breakpoint") or -1) <= levels.max():
        ax.axvline(figures["breakpoint"], color=color, ls=":", lw=1, label=f"{prefix}breakpoint")


def _diagnosis(fit: Normalizer) -> str:
    names = {"max_stderr": "largest error", "min_ess": "least ESS", "ess": "ESS"}
    names |= {"max_pareto_k": "Pareto k", "max_rhat": "R-hat", "rhat": "R-hat"}
    figures = [
        f"{name} {value:,.0f}" if value >= 100 else f"{name} {value:.3g}"
        for key, name in names.items()
        if (value := fit.diagnostics.get(key)) is not None
    ]
    verdict = (
        f"{len(fit.problems)} warning(s); see .problems" if fit.problems else "all checks passed"
    )
    return f"method {_text(fit.method)}: {verdict}\n{', '.join(figures)}"


def _a0_density(ax: Axes, distribution: A0Distribution, source: int, **style: Any) -> None:
    values = distribution.values[:, source]
    if len(values) == 1:
        ax.axvline(values[0], **style)
        return
    # Half of the bins follow the mass, which may be crowded near 0.
    order = np.argsort(values)
    ranked = values[order]
    position = (np.cumsum(distribution.weights[order]) + (ranked - ranked[0]) / np.ptp(ranked)) / 2
    count = 32 if distribution.values.shape[1] == 1 else 10
    edges = np.interp(np.linspace(0, 1, count + 1), position, ranked)
    mass = np.histogram(values, edges, weights=distribution.weights)[0]
    centers = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
    density = mass / np.diff(edges)
    ends = 1.5 * density[[0, -1]] - 0.5 * density[[1, -2]]
    ax.plot(centers, np.r_[ends[0], density, ends[1]].clip(min=0), **style)


def discount(report: Report, *, ax: Axes | None = None) -> Axes:
    """Plot the prior and the posterior of a0, for each source."""
    _require(report, Report, "report")
    ax, labels = _axes(ax), report.sensitivity._labels
    for source, label in enumerate(labels or ["posterior"]):
        _a0_density(
            ax, report.sensitivity._a0_posterior, source, color=f"C{source}", label=_text(label)
        )
        _a0_density(ax, report._a0_prior, source, color=f"C{source}", ls="--", lw=1, alpha=0.6)
    ax.plot([], [], color=_GREY if labels else "C0", ls="--", lw=1, label="prior")
    ax.set(xlabel="a0", ylabel="density", xlim=(0, 1), ylim=(0, None))
    ax.legend()
    return ax


def sensitivity(
    result: Sensitivity | Report, *, axes: Sequence[Axes] | None = None
) -> tuple[Axes, ...]:
    """Plot the quantity against a0, the claim's probability if there is one, and a0's posterior."""
    result = result.sensitivity if isinstance(result, Report) else result
    _require(result, Sensitivity, "sensitivity or report")
    panels = _stacked_axes(axes, [2.0, 2.0, 1.2] if result.claim else [3.0, 1.2])
    table, top, bottom = result.table.sort_values("a0"), panels[0], panels[-1]
    top.fill_between(
        table["a0"],
        table["lower"],
        table["upper"],
        alpha=0.2,
        lw=0,
        label=f"{result.interval:.0%} interval",
    )
    top.plot(table["a0"], table["mean"], label="mean")
    top.set_ylabel(_text(result.quantity))
    top.legend(ncols=2)
    if result.claim:
        middle = panels[1]
        margin = 2 * table["probability_mcse"]
        middle.fill_between(
            table["a0"],
            table["probability"] - margin,
            table["probability"] + margin,
            alpha=0.2,
            lw=0,
        )
        middle.plot(table["a0"], table["probability"])
        middle.axhline(
            result.threshold, color=_GREY, ls="--", lw=1, label=f"threshold {result.threshold:g}"
        )
        for point in result.tipping_points or ():
            middle.plot(point, result.threshold, "o", color="C3", label=f"tips at a0 = {point:.2g}")
            for panel in panels:
                panel.axvline(point, color="C3", ls=":", lw=1)
        middle.set_ylabel(_text(f"P({result.claim})"))
        middle.legend(title=None if result.tipping_points else "no tipping point")
    for source, label in enumerate(result._labels or ["a0"]):
        if result.source is None or label == result.source:
            _a0_density(
                bottom, result._a0_posterior, source, color=f"C{source}", label=_text(label)
            )
    for panel in panels:
        panel.set_xlim(0, 1)
    xlabel = "a0"
    if result._labels:
        xlabel += " of every source" if result.source is None else f" of {_text(result.source)}"
        bottom.legend(ncols=4, fontsize="small")
    fixed = len(result._a0_posterior.values) == 1
    bottom.set(
        xlabel=xlabel,
        ylabel="fixed a0" if fixed else "posterior\nof a0",
        xlim=(0, 1),
        ylim=(0, None),
        yticks=[],
    )
    return panels


def forest(report: Report, *, ax: Axes | None = None) -> Axes:
    """Plot the quantity's mean and interval without borrowing, with it, and with pooling."""
    _require(report, Report, "report")
    ax, table = _axes(ax, 2.4), report.estimates.drop("prior only", errors="ignore")
    colors = ["C0" if label == "borrowing" else _GREY for label in table.index]
    positions = -np.arange(len(table))
    ax.hlines(positions, table["lower"], table["upper"], colors=colors, lw=2)
    ax.scatter(table["mean"], positions, c=colors, zorder=3)
    ax.set_yticks(positions, table.index)
    asked = report.sensitivity
    ax.set(
        xlabel=f"{_text(asked.quantity)}: mean and {asked.interval:.0%} interval",
        ylim=(0.4 - len(table), 0.6),
    )
    return ax


def operating_characteristics(
    table: pd.DataFrame | OperatingCharacteristics,
    x: str,
    *,
    y: str = "success",
    by: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot one column of a result's table against another, with two Monte Carlo errors.

    To compare designs, concatenate their tables, and name the column that tells them apart as `by`.
    """
    table = table.table if isinstance(table, OperatingCharacteristics) else table
    _require(table, pd.DataFrame, "operating_characteristics")
    table = table.reset_index()
    if missing := [column for column in (x, y, by) if column is not None and column not in table]:
        raise ValueError(
            f"The table has no column {listed(missing)}. Choose from: {listed(table, 30)}."
        )
    ax = _axes(ax)
    for label, part in table.groupby(by, sort=False) if by else [(None, table)]:
        numeric = pd.api.types.is_numeric_dtype(part[x])
        part = part.sort_values(x) if numeric else part
        margin = 2 * part[f"{y}_mcse"] if f"{y}_mcse" in part else None
        positions = part[x] if numeric else part[x].map(_text)
        ax.errorbar(positions, part[y], margin, marker="o", ms=4, capsize=2, label=_text(label))
    ax.set(xlabel=_text(x), ylabel=_text(y))
    if by:
        ax.legend()
    return ax
