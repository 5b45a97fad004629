"""Check log C against the power priors that it normalizes.

Its slope in a source's a0 is the mean of that source's log likelihood, under that fixed a0. And
with the current data left out, the draws of a0 follow its prior only if C is right.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_npp.analysis.crosscheck.nuts import Job, Run, starts_of
from pymc_npp.analysis.crosscheck.rows import Figure, Row, mean_of, precise_mean_of
from pymc_npp.basics.types import Array
from pymc_npp.model.reading.history import PowerPrior
from pymc_npp.normalizer.fitted import Normalizer

_LEVELS = (1.0, 0.7, 0.4, 0.15, 0.04)
# Nearer to 0 the joint prior is a funnel, in which NUTS diverges whether C is right or not.
_LOWEST_DRAWN = 0.05
_STEP = 1e-5
# Shortening a fit makes it wiggle. Its slope may be off by this many of its errors, over a0.
_WIGGLE = 1.5
_LEAST_ERROR = 0.005  # in log C
# A fit that owns up to a larger error in log C is not confirmed by being within it.
_MOST_ERROR = 0.1


def power_prior_job(
    prior: PowerPrior, ranges: Sequence[Sequence[Array]], normalizer: Normalizer | None = None
) -> Job:
    """Sample the power prior, with a0 uniform between the ends of each range. They may be equal.

    The outputs are a0, each source's log likelihood, and the parameters.
    """
    model = prior.model
    count = len(prior.log_likelihoods)
    low, high, logit = (pt.vector(shape=(count,), dtype="float64") for _ in range(3))
    a0 = low + (high - low) * pt.sigmoid(logit)
    shaping, history, *parameters = model.replace_rvs_by_values(
        [prior.potential_prior(), pt.stack(prior.log_likelihoods), *prior.parameters]
    )
    logp = model.logp(prior.parameters) + shaping + (a0 * history).sum()
    logp -= (pt.softplus(logit) + pt.softplus(-logit)).sum()  # the sigmoid's log Jacobian
    if normalizer is not None:
        logp -= normalizer.expression(a0[0] if normalizer.sources is None else a0)
    starts = starts_of(model, prior.parameters) | {logit: np.zeros(count)}
    return Job.of(starts, logp, [a0, history, *parameters], [low, high], ranges)


def slope_of(normalizer: Normalizer, a0: Array, source: int) -> Figure:
    step = _STEP * (np.arange(len(a0)) == source)
    ends = np.clip([a0 - step, a0 + step], normalizer.a0_min, 1)
    width = np.ptp(ends[:, source])
    [slope] = np.diff(normalizer.curve.log_c(ends), axis=0) / width
    [errors] = np.diff(normalizer.curve.errors(ends), axis=0) / width
    wiggle = _WIGGLE * _error(normalizer, a0) / a0[source]
    most = _WIGGLE * _MOST_ERROR / a0[source]
    error = min(np.hypot(np.linalg.norm(errors), wiggle), most)
    return Figure(float(slope), float(error))


def _error(normalizer: Normalizer, a0: Array) -> float:
    stated = float(np.linalg.norm(normalizer.curve.errors(a0[None])))
    return min(float(np.hypot(stated, _LEAST_ERROR)), _MOST_ERROR)


class NormalizerCheck:
    def __init__(self, prior: PowerPrior, normalizer: Normalizer) -> None:
        self._normalizer = normalizer
        ones = np.ones(len(prior.log_likelihoods))
        fixed = [level * ones for level in _LEVELS]
        if len(ones) > 1:
            # Off the diagonal too, with every source once high and once low.
            is_odd = np.arange(len(ones)) % 2 == 1
            fixed += [np.where(is_odd, 0.1, 0.9), np.where(is_odd, 0.9, 0.1)]
        fixed = list(np.unique(np.maximum(fixed, normalizer.a0_min), axis=0))
        ranges = [(a0, a0) for a0 in fixed]
        ranges.append((max(_LOWEST_DRAWN, normalizer.a0_min) * ones, ones))
        self.job = power_prior_job(prior, ranges, normalizer)

    def rows(self, runs: Sequence[Run]) -> list[Row]:
        normalizer = self._normalizer
        found = []
        names = [f"a0[{label}]" for label in normalizer.sources or ()] or ["a0"]
        for (low, high), run in zip(self.job.settings, runs, strict=True):
            # A run that found no start has one column of NaN, which stands for all.
            width = 2 * len(names)
            outputs = np.broadcast_to(run.outputs[..., :width], (*run.outputs.shape[:2], width))
            a0, log_likelihood = np.split(outputs, 2, axis=2)
            for source, name in enumerate(names):
                if (low == high).all():
                    others = ", with others unequal" if np.ptp(low) else ""
                    check = f"slope of log C at {name} = {low[source]:g}{others}"
                    ours = slope_of(normalizer, low, source)
                    theirs = precise_mean_of(log_likelihood[..., source], run)
                else:
                    check = f"mean of {name}, uniform from {low[0]:g}, with no current data"
                    # An error in log C moves the mean by at most its size times a0's sd.
                    error = _error(normalizer, high) * (1 - low[0]) / 12**0.5
                    ours = Figure((low[0] + 1) / 2, error)
                    theirs = mean_of(a0[..., source])
                found.append(Row(check, ours, theirs, run.doubt))
        return found
