"""Fit a normalizer to a model."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import listed, number_between, resolve_seed, whole_number
from pymc_npp.basics.process import public_call
from pymc_npp.basics.progress import OnProgress, progress_bar, silent
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Model, Roles, Seed
from pymc_npp.model.reading.bad_rows import require_possible_rows
from pymc_npp.model.reading.history import History, PowerPrior, read_history
from pymc_npp.model.reading.sources import Historical
from pymc_npp.model.reading.targets import (
    NotFiniteError,
    make_target,
    require_finite_fit,
    require_informed,
    require_parameters,
)
from pymc_npp.model.writing.staleness import take_fingerprint
from pymc_npp.normalizer.estimator import estimate_curve
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.normalizer.reweight.engine import Goal, default_tolerance
from pymc_npp.normalizer.reweight.region import MAX_SOURCES, Region, resolution_for
from pymc_npp.paper.steps import UNPP_OPTIONS, fit_unpp

_OPTIONS = {"reweight": ("tolerance", "max_draws"), "unpp": UNPP_OPTIONS}
_LARGEST_MAX_DRAWS = 10_000_000
_SMALLEST_TOLERANCE = 1e-7  # the draws' weights are single floats
_TYPICAL_DRAWS = 200


@public_call
def fit_normalizer(
    model: Model,
    historical: Historical,
    *,
    method: str = "reweight",
    a0_min: float | None = None,
    potentials: Roles | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Normalizer:
    """Estimate the normalizing function C(a0) of a model's historical data.

    Parameters
    ----------
    model : pm.Model
        It is not changed. Its current data, if any, play no part.
    historical : str, rows(...), earlier(...), list of those, or dict of sources
        Any of the first four is one source. A dict from labels to those makes several.
    method : {"reweight", "unpp"}
        The default estimator, or that of Chen and Lu's paper.
    a0_min : float, optional
        Bound every a0 below. An improper prior needs this.
    potentials : dict, optional
        ``"prior"`` or ``"current"`` for each Potential that shares parameters with the history.
    random_seed : int or Generator, optional
    progressbar : bool
    **options
        For ``"reweight"``: `tolerance`, the standard error of log C to reach at every a0, and
        `max_draws`, the budget for that: at least 1e-7, and at most 10,000,000. For ``"unpp"``:
        the options of `unpp_model`, `sample_unpp` and `fit_mixture`.

    Returns
    -------
    Normalizer

    Warns
    -----
    AccuracyWarning
        If the tolerance is not met, or a check fails.

    Examples
    --------
    >>> <model>
    >>> print(npp.fit_normalizer(model, "pilot").log_c(0.5).round(1))
    -3.1
    """
    history = read_history(model, historical, potentials)
    normalizer = fit_history(history, method, a0_min, random_seed, progressbar, **options)
    normalizer.warn_of_problems()
    return normalizer


def read_a0_min(a0_min: float | None) -> float:
    return 0.0 if a0_min is None else number_between("a0_min", a0_min, 0, 1, "[)")


def fit_history(
    history: History,
    method: str = "reweight",
    a0_min: float | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> Normalizer:
    if method not in _OPTIONS:
        raise ValueError(f"method must be 'reweight' or 'unpp', not {method!r}.")
    if unknown := [name for name in options if name not in _OPTIONS[method]]:
        raise TypeError(
            f"method={method!r} has no option {listed(unknown)}. It takes "
            f"{listed(_OPTIONS[method])}."
        )
    lowest = read_a0_min(a0_min)
    seed = resolve_seed(random_seed)
    if method == "unpp":
        return fit_unpp(history, lowest, seed, progressbar, **options)
    prior = history.power_prior()
    rows = history.row_count
    require_parameters(history, prior)
    with progress_bar("Fitting C(a0)", progressbar) as report:
        try:
            return fit_power_prior(prior, history.labels, lowest, seed, report, rows, **options)
        except NotFiniteError:
            require_possible_rows(history.of_data(), anywhere=True)
            raise


def fit_power_prior(
    prior: PowerPrior,
    labels: Sequence[Hashable] | None,
    a0_min: float,
    seed: int,
    report: OnProgress = silent,
    rows: int = 1,
    tolerance: float | None = None,
    max_draws: int = DEFAULT_MAX_DRAWS,
) -> Normalizer:
    sources = len(prior.log_likelihoods)
    if sources > MAX_SOURCES:
        raise ValueError(
            f"A random a0 supports at most {MAX_SOURCES} sources, not {sources}. Merge similar "
            "studies into one source, as a list, or fix a0."
        )
    if prior.improper and not a0_min:
        raise ValueError(
            f"The prior of {listed(prior.improper)} is improper, so C(a0) is infinite at a0 = 0. "
            "Pass a0_min above 0, such as a0_min=0.05, or use a proper prior."
        )
    if tolerance is None:
        tolerance = default_tolerance(len(prior.space.start), sources)
    goal = _read_goal(tolerance, max_draws)
    rng = np.random.default_rng(seed)
    region = Region(np.full(sources, a0_min), np.ones(sources), resolution_for(rows))
    target = make_target(prior, rng)
    require_informed(target, prior)
    curve, checks, draws = estimate_curve(target, region, goal, rng, prior.is_normalized, report)
    typical = draws.sample(region.upper, _TYPICAL_DRAWS, rng)
    figures = [*checks.figures.values(), *curve.log_c(region.diagonal(8, 1e-3))]
    require_finite_fit(target, prior, typical, figures, bool(checks.findings))
    return Normalizer(
        curve,
        "reweight",
        sources=None if labels is None else tuple(map(str, labels)),
        a0_min=a0_min,
        diagnostics=checks.figures,
        findings=checks.findings,
        settings={"random_seed": seed, "tolerance": float(tolerance), "max_draws": int(max_draws)},
        fingerprint=take_fingerprint(prior, typical, rng),
    )


def _read_goal(tolerance: float, max_draws: int) -> Goal:
    if number_between("tolerance", tolerance, 0, np.inf) < _SMALLEST_TOLERANCE:
        raise ValueError(
            f"tolerance must be at least {_SMALLEST_TOLERANCE:g}, not {tolerance}: a smaller error "
            "is lost in rounding. Leave it out, or for a very precise fit pass tolerance=0.001."
        )
    if whole_number("max_draws", max_draws, minimum=1000) > _LARGEST_MAX_DRAWS:
        raise ValueError(
            f"max_draws must be at most {_LARGEST_MAX_DRAWS:,}, since every draw is kept in "
            "memory. Pass fewer. If those do not reach the tolerance, raise tolerance or a0_min."
        )
    return Goal(tolerance, max_draws)


def require_same_bounds(normalizer: Normalizer, prior: PowerPrior) -> None:
    """Check a normalizer that has bounded parameters but no record of their bounds, by a refit."""
    fingerprint = normalizer.fingerprint
    if fingerprint is None or fingerprint.support is not None:
        return
    # These constraints have no bounds that could move.
    if all(parameter.constraint in ("", "ordered", "log") for parameter in fingerprint.parameters):
        return
    ones = np.ones(len(prior.log_likelihoods))
    rng = np.random.default_rng(0)
    region = Region(normalizer.a0_min * ones, ones)
    refit = estimate_curve(make_target(prior, rng), region, Goal(0.01), rng, False)[0]
    a0 = region.diagonal(8, 1e-3)
    errors = np.concatenate([curve.errors(a0) for curve in (refit, normalizer.curve)], axis=-1)
    gaps = np.abs(refit.log_c(a0) - normalizer.curve.log_c(a0))
    stderr_of_gaps = np.linalg.norm(errors, axis=-1)
    if (gaps > 0.02 + 5 * stderr_of_gaps).any():
        raise ValueError(
            "The normalizer does not belong to this model: the bounds of its prior have changed, "
            f"which moves log C by {gaps.max():.2g}. Fit a new one, with fit_normalizer."
        )
