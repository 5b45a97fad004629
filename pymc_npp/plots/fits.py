"""The plot of a normalizer."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_npp.basics.digits import shown_diagnostics
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.plots.canvas import as_text, require_result, stacked_axes


def normalizer(
    fits: Normalizer | Sequence[Normalizer] | Mapping[Any, Normalizer],
    *,
    a0: Any = None,
    axes: Sequence[Axes] | None = None,
) -> tuple[Axes, ...]:
    """Plot log C above its error, with the diagnostics; for the paper's method, with its draws.

    Several fits are laid over one another, and the lower panel then shows where they part.
    With several sources, all move together. `a0` gives the values to plot at.

    Returns
    -------
    tuple of Axes

    Examples
    --------
    >>> <model>
    >>> axes = npp.plots.normalizer(npp.fit_normalizer(model, "pilot"))
    """
    if not isinstance(fits, Mapping):
        listed_fits = fits if isinstance(fits, Sequence) else [fits]
        fits = {f"run {number}": fit for number, fit in enumerate(listed_fits, 1)}
    for fit in fits.values() or [None]:
        require_result(fit, "Normalizer", "fit_normalizer")
    top, bottom = stacked_axes(axes, [3.0, 1.6])
    lowest = max(fit.a0_min for fit in fits.values())
    default = np.unique(np.r_[np.geomspace(1e-4, 1, 200), np.linspace(0, 1, 201)].clip(min=lowest))
    levels = default if a0 is None else np.asarray(a0, dtype=float)
    paths = [fit._diagonal(levels) for fit in fits.values()]
    curves = np.array([fit.log_c(path) for fit, path in zip(fits.values(), paths, strict=True)])

    for (label, fit), path, curve in zip(fits.items(), paths, curves, strict=True):
        [line] = top.plot(levels, curve, label=as_text(label) if len(fits) > 1 else "fitted")
        color, margin, offset = line.get_color(), 2 * fit.stderr(path), curve - curves.mean(axis=0)
        alpha = 0.5 / (1 + len(fits))
        bottom.fill_between(
            levels, offset - margin, offset + margin, color=color, alpha=alpha, lw=0
        )
        bottom.plot(levels, offset, color=color, lw=1)
        _mark_draws(top, fit, color, levels, labelled=len(fits) == 1)
    if len(fits) == 1:
        top.set_title(_diagnosis(*fits.values()), fontsize="medium")
    top.set(ylabel="log C(a0)")
    top.legend()
    bottom.set_xlabel("a0 of every source" if paths[0].ndim > 1 else "a0")
    bottom.set_ylabel("minus the mean curve\n" * (len(fits) > 1) + "± 2 standard errors")
    return top, bottom


def _mark_draws(ax: Axes, fit: Normalizer, color: Any, levels: Array, labelled: bool) -> None:
    figures, prefix = fit.diagnostics, "" if labelled else "_"
    if "histogram_a0" in figures:
        a0, log_c = np.array([figures["histogram_a0"], figures["histogram_log_c"]])
        shown = (a0 >= levels.min()) & (a0 <= levels.max())
        label = f"{prefix}draws, binned"
        ax.plot(a0[shown], log_c[shown], "o", color=color, ms=3.5, mfc="none", label=label)
    if levels.min() <= (figures.get("breakpoint") or -1) <= levels.max():
        ax.axvline(figures["breakpoint"], color=color, ls=":", lw=1, label=f"{prefix}breakpoint")


def _diagnosis(fit: Normalizer) -> str:
    names = {"max_stderr": "largest error", "min_ess": "least ESS", "ess": "ESS"}
    names |= {"max_pareto_k": "Pareto k", "max_rhat": "R-hat", "rhat": "R-hat"}
    texts = shown_diagnostics(fit.diagnostics)
    figures = [f"{name} {texts[key]}" for key, name in names.items() if key in texts]
    count = len(fit.problems)
    verdict = f"{count} warning(s); see .problems" if count else "all checks passed"
    return f"method {as_text(fit.method)}: {verdict}\n{', '.join(figures)}"
