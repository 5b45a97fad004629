"""One trial's posterior, with as many points as its decision needs (Gandy, 2009).

Newton's method fits a proposal. An importance sample from it starts small, and grows while its
estimates are rough or its decision is in doubt. If its weights fail their check the proposal is
refitted to them, and if that fails too, NUTS takes over.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.posterior.chains import by_chains
from pymc_npp.design.posterior.discounting import Discounting
from pymc_npp.design.posterior.importance import MANY_RUNS, Points, Posterior, draw_points
from pymc_npp.design.posterior.judging import PARTS, Judge
from pymc_npp.design.posterior.laplace import Normals, fit
from pymc_npp.design.posterior.problem import Problem
from pymc_npp.design.posterior.records import Field, Route
from pymc_npp.proposals.fitting import flattened
from pymc_npp.proposals.student import Proposal

_LARGEST = 2**15  # points, or eight times as many to settle a tie
_FEWEST_FOR_FUNCTIONS, _FEWEST_TO_REFIT = 1024, 2048
_MOST_REFITS, _POOR_EFFICIENCY, _HEAVY_TAILS = 8, 0.15, 4.0
_LONGER_CHAINS = 8


@dataclass(frozen=True)
class Plan:
    """What pilot trials showed of one model's posteriors at one stage."""

    start: Normals
    discountings: Sequence[Discounting]
    size: int  # of the first sample
    df: float  # of the proposal
    slack: float  # of the first fit
    efficiency: float  # the share of points that are effective
    # Where data often repeat: points that tell likelihoods apart, and a data set for some.
    probes: Array | None = None
    examples: dict[bytes, Sequence[Array]] = field(default_factory=dict)


class Inference:
    """The posteriors of one data set, under each way of discounting. They share their points."""

    def __init__(self, problem: Problem, plan: Plan, rng: np.random.Generator) -> None:
        self._problem, self._plan, self._rng = problem, plan, rng
        self._drawn: list[Points] = []
        self._normals = plan.start

    def analyse(self, discounting: Discounting, judge: Judge) -> tuple[Array, Posterior]:
        rng, plan = self._rng, self._plan
        for points in self._drawn:
            if (posterior := Posterior(points, discounting, rng)).is_sound:
                record, shortfall = judge(posterior, rng)
                if shortfall <= 1:
                    return record, posterior
        start = replace(self._normals, a0=discounting.typical)
        normals = self._normals = fit(self._problem, discounting, start, plan.slack)
        size = max(plan.size, _FEWEST_FOR_FUNCTIONS * judge.has_function)
        largest = _power_of_two(max(_LARGEST * (1 + 7 * judge.settles_ties), 4 * judge.draws))
        df, route, refits, is_rough = plan.df, Route.POOL, 0, plan.slack > 1
        while True:
            runs = MANY_RUNS if size >= _LARGEST else PARTS if judge.has_function else 1
            points = draw_points(self._problem, normals, size, runs, df, route, rng)
            posterior, shortfall = Posterior(points, discounting, rng), 3.0
            if posterior.is_sound:
                record, shortfall = judge(posterior, rng)
                if shortfall <= 1 or (size >= largest and posterior.ess >= judge.draws / 2):
                    self._drawn.insert(0, points)
                    return record, posterior
            is_poor = posterior.efficiency < _POOR_EFFICIENCY or not posterior.is_sound
            may_refit = size >= _FEWEST_TO_REFIT and refits < _MOST_REFITS and normals.pivot is None
            if is_poor and may_refit and (better := _refitted(posterior, normals)) is not None:
                normals, df, route, refits = better, _HEAVY_TAILS, Route.OWN_POOL, refits + 1
                size = min(size * (1 + refits % 2), largest)
            elif size < largest:
                if is_rough and not refits:
                    normals, is_rough = fit(self._problem, discounting, normals), False
                size = min(size * _power_of_two(min(shortfall, 16)), largest)
            else:
                return self.by_chains(discounting, judge, insists=True)

    def by_chains(
        self, discounting: Discounting, judge: Judge, insists: bool
    ) -> tuple[Array, Posterior]:
        """With `insists`, a decision in doubt gets a longer run."""
        guess = self.guess(discounting)
        for draws in (judge.draws, _LONGER_CHAINS * judge.draws):
            points = by_chains(self._problem, discounting, guess, draws, self._rng)
            posterior = Posterior(points, discounting, self._rng)
            record, shortfall = judge(posterior, self._rng)
            if shortfall < 4 or not insists:
                break
        assert not np.isnan(record[Field.SUCCESS])
        return record, posterior

    def guess(self, discounting: Discounting) -> Proposal:
        normals = fit(self._problem, discounting, replace(self._normals, a0=discounting.typical))
        if normals.pivot is None:
            mean, covariance = normals.means[0], normals.factors[0] @ normals.factors[0].T
        else:
            shape = (_FEWEST_TO_REFIT, normals.factors.shape[2])
            values = normals.place(self._rng.normal(size=shape), self._rng.normal(size=shape[0]))[0]
            mean, covariance = values.mean(axis=0), np.cov(values.T)
        covariance += 1e-9 * np.diag(np.diag(covariance))
        return Proposal(mean, 1.3 * np.linalg.cholesky(covariance), df=6.0)


def _power_of_two(least: float) -> int:
    return int(2 ** np.ceil(np.log2(least)))


def _refitted(posterior: Posterior, normals: Normals) -> Normals | None:
    """Match the weighted moments, with the weights tempered if too few count."""
    if not posterior.ess:
        return None
    values = posterior.points.values
    weights = flattened(posterior.log_weights, 10 * (values.shape[1] + 2))
    mean = weights @ values
    try:
        factor = np.linalg.cholesky(((values - mean).T * weights) @ (values - mean))
    except np.linalg.LinAlgError:
        return None
    return replace(normals, means=mean[None], factors=factor[None])
