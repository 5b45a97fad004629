"""One trial's posterior, with as many points as its decision needs (Gandy, 2009).

Newton's method fits a proposal. An importance sample from it starts small, and grows while its
estimates are rough or its decision is in doubt. If its weights fail their check the proposal is
refitted to them, and if that fails too, NUTS takes over.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_npp.common import Array
from pymc_npp.design.posterior.chains import by_chains
from pymc_npp.design.posterior.factor import Factor, fixed_factor
from pymc_npp.design.posterior.importance import MANY_RUNS, Points, Posterior, draw_points, pooled
from pymc_npp.design.posterior.judging import PARTS, Judge
from pymc_npp.design.posterior.laplace import Normals, fit
from pymc_npp.design.posterior.problem import Problem
from pymc_npp.design.posterior.records import Record, Route
from pymc_npp.proposals.fitting import flattened
from pymc_npp.proposals.student import Proposal

_LARGEST = 2**15  # points, or eight times as many to settle a tie
_FEWEST_FOR_FUNCTIONS, _FEWEST_TO_REFIT = 1024, 2048
_MOST_REFITS, _POOR_EFFICIENCY, _HEAVY_TAILS = 8, 0.15, 4.0
_LONGER_CHAINS = 8
# Where proposals are this good, one Newton step from another a0's fit often does.
GOOD_EFFICIENCY, _NEAR_SLACK = 0.6, 2.0


@dataclass(frozen=True)
class Plan:
    """What pilot trials showed of one model's posteriors at one stage."""

    start: Normals
    factors: Sequence[Factor]
    size: int  # of the first sample
    df: float  # of the proposal
    slack: float  # of the first fit
    efficiency: float  # the share of points that are effective
    # Where data often repeat: points that tell likelihoods apart, and a data set for some.
    probes: Array | None = None
    examples: dict[bytes, Sequence[Array]] = field(default_factory=dict)
    others: Sequence["Plan"] = ()  # for the models that are compared


class Inference:
    """The posteriors of one data set, under each discount. They share their work."""

    def __init__(self, problem: Problem, plan: Plan, rng: np.random.Generator) -> None:
        self._problem, self._plan, self._rng = problem, plan, rng
        self._latest = plan.start
        self._fits: dict[Hashable, Normals] = {}
        self._samples: dict[Hashable, Points] = {}
        self._finished: dict[Hashable, tuple[Record, Posterior]] = {}

    def analyse(self, factor: Factor, judge: Judge) -> tuple[Record, Posterior]:
        factor = self.by_conflict(factor)
        if (key := (_key(factor), judge)) not in self._finished:
            self._finished[key] = self._sampled(factor, judge)
        return self._finished[key]

    def by_conflict(self, factor: Factor) -> Factor:
        """The fixed a0 of a rule that needs no sample, since it goes by the conflict check."""
        if factor.rule is None or factor.rule.needs_c:
            return factor
        normals = self._fit(factor.parts[0])
        mode = normals.means[normals.log_masses.argmax()]
        return factor.chosen(
            np.empty(0), np.empty(0), lambda: self._problem.conflict(mode, normals.spread)
        )

    def _fit(self, part: Factor, afresh: bool = False) -> Normals:
        if afresh or _key(part) not in self._fits:
            start = replace(self._fits.get(_key(part), self._latest), a0=part.typical)
            is_near = self._fits and start.pivot is None and self._plan.efficiency > GOOD_EFFICIENCY
            slack = 1.0 if afresh else _NEAR_SLACK if is_near else self._plan.slack
            self._fits[_key(part)] = self._latest = fit(self._problem, part, start, slack)
        return self._fits[_key(part)]

    def _sample(self, part: Factor, normals: Normals, size: int, runs: int) -> Points:
        """`normals` are the part's own fit, or else were refitted to its weights."""
        if normals is not self._fits[_key(part)]:
            route, df = Route.OWN_POOL, _HEAVY_TAILS
            return draw_points(self._problem, normals, size, runs, df, route, self._rng)
        if (key := (_key(part), size, runs)) not in self._samples:
            route, df = Route.POOL, self._plan.df
            self._samples[key] = draw_points(
                self._problem, normals, size, runs, df, route, self._rng
            )
        return self._samples[key]

    def _sampled(self, factor: Factor, judge: Judge) -> tuple[Record, Posterior]:
        rng, plan, parts = self._rng, self._plan, factor.parts
        for _, earlier in reversed(self._finished.values()) if len(parts) == 1 else ():
            is_weighted = earlier.points.route is not Route.NUTS
            if is_weighted and (posterior := Posterior(earlier.points, factor, rng)).is_sound:
                record, shortfall = judge(posterior, rng)
                if shortfall <= 1:
                    return record, posterior
        fits = [self._fit(part) for part in parts]
        size = max(plan.size, _FEWEST_FOR_FUNCTIONS * judge.has_function)
        largest = _power_of_two(max(_LARGEST * (1 + 7 * judge.settles_ties), 4 * judge.draws))
        refits, is_rough = 0, plan.slack > 1 or len(self._fits) > 1
        while True:
            runs = MANY_RUNS if size >= _LARGEST else PARTS if judge.has_function else 1
            samples = [self._sample(*each, size, runs) for each in zip(parts, fits, strict=True)]
            posterior = Posterior(pooled(samples, fits, factor), factor, rng)
            shortfall = 3.0
            if posterior.is_sound:
                record, shortfall = judge(posterior, rng)
                if shortfall <= 1 or (size >= largest and posterior.ess >= judge.draws / 2):
                    return record, posterior
            is_poor = posterior.efficiency < _POOR_EFFICIENCY or not posterior.is_sound
            may_refit = size >= _FEWEST_TO_REFIT and refits < _MOST_REFITS and fits[0].pivot is None
            if is_poor and may_refit:
                alone = [Posterior(*each, rng) for each in zip(samples, parts, strict=True)]
                fits, refits = list(map(_refitted, alone, fits)), refits + 1
                size = min(size * (1 + refits % 2), largest)
            elif size < largest:
                if is_rough and not refits:
                    fits, is_rough = [self._fit(part, afresh=True) for part in parts], False
                size = min(size * _power_of_two(min(shortfall, 16)), largest)
            elif factor.rule is None:
                return self.by_chains(factor, judge, insists=True)
            else:
                raise RuntimeError("Importance sampling failed, so the rule has no a0.")

    def by_chains(self, factor: Factor, judge: Judge, insists: bool) -> tuple[Record, Posterior]:
        """With `insists`, a decision in doubt gets a longer run."""
        if factor.rule is not None:
            factor = fixed_factor(self.analyse(factor, judge)[1].a0)
        guesses = [self.guess(part) for part in factor.parts]
        for draws in (judge.draws, _LONGER_CHAINS * judge.draws):
            points = by_chains(self._problem, factor, guesses, draws, self._rng)
            posterior = Posterior(points, factor, self._rng)
            record, shortfall = judge(posterior, self._rng)
            if shortfall < 4 or not insists:
                break
        assert not np.isnan(record["success"])
        return record, posterior

    def guess(self, factor: Factor) -> Proposal:
        normals = self._fit(factor, afresh=True)
        if normals.pivot is None:
            mean, covariance = normals.means[0], normals.factors[0] @ normals.factors[0].T
        else:
            shape = (_FEWEST_TO_REFIT, normals.factors.shape[2])
            values = normals.place(self._rng.normal(size=shape), self._rng.normal(size=shape[0]))[0]
            mean, covariance = values.mean(axis=0), np.cov(values.T)
        covariance += 1e-9 * np.diag(np.diag(covariance))
        return Proposal(mean, 1.3 * np.linalg.cholesky(covariance), df=6.0)


def _key(factor: Factor) -> Hashable:
    """Equal for equal fixed a0, however they were come by."""
    is_fixed = len(factor.nodes) == 1 and factor.rule is None
    return factor.nodes.tobytes() if is_fixed else factor


def _power_of_two(least: float) -> int:
    return int(2 ** np.ceil(np.log2(least)))


def _refitted(posterior: Posterior, normals: Normals) -> Normals:
    """Match the weighted moments, with the weights tempered if too few count."""
    if not posterior.ess:
        return normals
    values = posterior.points.values
    weights = flattened(posterior.log_weights, 10 * (values.shape[1] + 2))
    mean = weights @ values
    try:
        factor = np.linalg.cholesky(((values - mean).T * weights) @ (values - mean))
    except np.linalg.LinAlgError:
        return normals
    return replace(normals, means=mean[None], factors=factor[None])
