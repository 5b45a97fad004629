"""The plot of a normalizer."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_npp.basics.digits import shown_diagnostics
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.plots.canvas import HIDDEN, as_text, require_result, stacked_axes

# log C bends most near 0, so the points crowd there.
_DEFAULT_LEVELS = np.r_[np.geomspace(1e-4, 1, 200), np.linspace(0, 1, 201)]
_SHORT_NAMES = {
    "max_stderr": "largest error",
    "min_ess": "least ESS",
    "ess": "ESS",
    "max_pareto_k": "Pareto k",
    "max_rhat": "R-hat",
    "rhat": "R-hat",
}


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
    if not fits:
        raise TypeError("This plot takes the result of fit_normalizer, and was given none.")
    for fit in fits.values():
        require_result(fit, Normalizer, "fit_normalizer")
    top, bottom = stacked_axes(axes, [3.0, 1.6])
    if a0 is None:
        lowest = max(fit.a0_min for fit in fits.values())
        levels = np.unique(_DEFAULT_LEVELS.clip(min=lowest))
    else:
        levels = np.asarray(a0, dtype=float)
    paths = [fit._diagonal(levels) for fit in fits.values()]
    curves = np.array([fit.log_c(path) for fit, path in zip(fits.values(), paths, strict=True)])

    is_alone = len(fits) == 1
    alpha = 0.5 / (1 + len(fits))
    for (label, fit), path, curve in zip(fits.items(), paths, curves, strict=True):
        [line] = top.plot(levels, curve, label="fitted" if is_alone else as_text(label))
        color = line.get_color()
        offset = curve - curves.mean(axis=0)
        margin = 2 * fit.stderr(path)
        bottom.fill_between(
            levels, offset - margin, offset + margin, color=color, alpha=alpha, lw=0
        )
        bottom.plot(levels, offset, color=color, lw=1)
        _mark_draws(top, fit, color, levels, labelled=is_alone)
    if is_alone:
        top.set_title(_diagnosis(*fits.values()), fontsize="medium")
        bottom.set_ylabel("± 2 standard errors")
    else:
        bottom.set_ylabel("minus the mean curve\n± 2 standard errors")
    top.set(ylabel="log C(a0)")
    top.legend()
    bottom.set_xlabel("a0 of every source" if paths[0].ndim > 1 else "a0")
    return top, bottom


def _mark_draws(ax: Axes, fit: Normalizer, color: Any, levels: Array, labelled: bool) -> None:
    """Only a fit by the paper's method has draws of a0, and a breakpoint."""
    figures = fit.diagnostics
    if "histogram_a0" in figures:
        a0, log_c = np.array([figures["histogram_a0"], figures["histogram_log_c"]])
        shown = (a0 >= levels.min()) & (a0 <= levels.max())
        label = "draws, binned" if labelled else HIDDEN
        ax.plot(a0[shown], log_c[shown], "o", color=color, ms=3.5, mfc="none", label=label)
    joint = figures.get("breakpoint")
    if joint and levels.min() <= joint <= levels.max():
        ax.axvline(joint, color=color, ls=":", lw=1, label="breakpoint" if labelled else HIDDEN)


def _diagnosis(fit: Normalizer) -> str:
    texts = shown_diagnostics(fit.diagnostics)
    figures = [f"{name} {texts[key]}" for key, name in _SHORT_NAMES.items() if key in texts]
    count = len(fit.problems)
    verdict = f"{count} warning(s); see .problems" if count else "all checks passed"
    return f"method {as_text(fit.method)}: {verdict}\n{', '.join(figures)}"
