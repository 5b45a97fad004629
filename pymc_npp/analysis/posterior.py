"""A quantity under each way of using the history, and what the error in C does to it."""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.analysis.question import Question
from pymc_npp.analysis.sample_size import VarianceRatio
from pymc_npp.analysis.sampling import draw_prior, unbounded_parameters
from pymc_npp.analysis.study import Study
from pymc_npp.analysis.weighted import WeightedSummary, Weighting
from pymc_npp.basics.convergence import normalized
from pymc_npp.basics.resampling import REPLICATES
from pymc_npp.basics.summary import WeightedMoments, replicate_error
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.reweight.finite import InfiniteIntegralError

_FEWEST_PRIOR_DRAWS, _MOST_PRIOR_DRAWS = 4000, 200_000


class Posteriors(NamedTuple):
    estimates: pd.DataFrame
    variance_ratio: VarianceRatio
    normalizer_effect: pd.Series | None


def summarize_posteriors(study: Study, question: Question) -> Posteriors:
    ones = np.ones(study.sources)
    study.posterior.cover(np.array([ones, study.posterior.region.lower]))
    draws, mixed = study.posterior_draws()
    summary = question.summary(study, draws)
    is_proper = not study.posterior.region.lower.any()
    ways = {}
    if is_proper:
        ways["no borrowing"] = Weighting.at(draws, np.zeros(study.sources))
    ways["borrowing"] = mixed
    ways["pooling"] = Weighting.at(draws, ones)
    table = pd.DataFrame(map(summary.row, ways.values()), index=list(ways))
    variance_ratio = _variance_ratio(question, summary, ways)
    if study.borrowing.normalizer is None:
        return Posteriors(table, variance_ratio, None)
    shifts = _shifts_of_quantity(question, summary, mixed.trimmed(), table.loc["borrowing"])
    return Posteriors(table, variance_ratio, pd.Series(shifts | _shifts_of_a0(study, draws)))


def _variance_ratio(
    question: Question, summary: WeightedSummary, ways: dict[str, Weighting]
) -> VarianceRatio:
    """A ratio's own variance goes with its size, so that of its log is taken."""
    is_of_log = question.is_ratio and not (summary.values < 0).any()
    if "no borrowing" not in ways:
        return VarianceRatio(is_of_log)
    if is_of_log:
        with np.errstate(divide="ignore"):
            summary = WeightedSummary(np.log(summary.values), [], question.interval)
    pair = ways["no borrowing"], ways["borrowing"]
    sds = np.array([summary.row(weighting)["sd"] for weighting in pair])
    if not (sds > 0).all():
        return VarianceRatio(is_of_log, has_heavy_tails=bool(np.isnan(sds).any()))
    return VarianceRatio(is_of_log, *summary.variance_ratio(*pair))


def _shifts_of_quantity(
    question: Question, summary: WeightedSummary, mixed: Weighting, row: pd.Series
) -> dict[str, float]:
    """How far two standard errors in log C could move each figure. NaN for one that is unknown."""
    # The columns before these are the replicates of the draws, and of the nodes of a0.
    influence_of_c = mixed.influence[:, 2 * REPLICATES :]

    def error_by_c(deviations: Array) -> Array:
        return replicate_error(mixed.weights * deviations, influence_of_c)

    def shift_of_mean(values: Array) -> float:
        return float(2 * WeightedMoments(values, mixed.weights, error_by_c).mean_error)

    of_mean = of_median = np.nan
    if np.isfinite(row["mean"]):
        of_mean = shift_of_mean(summary.values)
    if np.isfinite(row["median"]):
        moved_mass = shift_of_mean(summary.values <= row["median"])
        low, high = summary.ranking(mixed).around(0.5, moved_mass)
        of_median = float(high - low) / 2
    name = question.quantity.name
    shifts = {f"the mean of {name}": of_mean, f"the median of {name}": of_median}
    for claim, holds in zip(question.claims, summary.holds, strict=True):
        shifts[f"P({claim.text})"] = shift_of_mean(holds)
    return shifts


def _shifts_of_a0(study: Study, draws: WeightedDraws) -> dict[str, float]:
    """How far two standard errors in log C could move the mean of each a0."""
    normalizer = study.borrowing.normalizer
    assert normalizer is not None
    # A poor C moves a0 too far for a slope to tell, so each part of its error is tried both ways.
    nodes = study.thinned(study.a0_posterior, draws)
    squares = np.zeros(study.sources)
    for part in 2 * normalizer.curve.errors(nodes.values).T:
        means = [normalized(nodes.log_weights + error) @ nodes.values for error in (-part, part)]
        squares += np.abs(means - nodes.mean).max(axis=0) ** 2
    names = [f"the mean of {name}" for name in study.borrowing.discount.columns]
    return dict(zip(names, np.sqrt(squares), strict=True))


def summarize_prior(study: Study, question: Question, precision: float | None) -> pd.DataFrame:
    """One row, or none if the prior is improper."""
    # Independent draws would need 1 / precision**2. These are resampled, and so worth less.
    wanted = 3 / precision**2 if precision else 0
    count = int(np.clip(wanted, _FEWEST_PRIOR_DRAWS, _MOST_PRIOR_DRAWS))
    with contextlib.suppress(InfiniteIntegralError):
        if not unbounded_parameters(study.borrowing):
            drawn, weighting, _ = draw_prior(study, question.quantity.graphs, count)
            row = question.summary_of(question.quantity.values(drawn)).row(weighting)
            return pd.DataFrame([row], index=["prior only"])
    return pd.DataFrame()
