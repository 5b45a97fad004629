"""The posteriors of many trials, each with as many points as its decision needs (Gandy, 2009).

Newton's method fits a proposal. An importance sample from it starts small, and grows while its
estimates are rough or its decision is in doubt. If its weights fail their check the proposal is
refitted to them, and if that fails too, NUTS takes over. Trials that need the same go on together.
If the pilots showed separate modes, each trial is searched for its own, and each gets a proposal.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pymc_npp.basics.resampling import REPLICATES
from pymc_npp.basics.types import Array
from pymc_npp.design.posterior.batch import Batch, ByTrial
from pymc_npp.design.posterior.chains import by_chains
from pymc_npp.design.posterior.factor import Factor, fixed_factor
from pymc_npp.design.posterior.importance import Points, Posterior, draw_points, pooled
from pymc_npp.design.posterior.judging import PARTS, Judge
from pymc_npp.design.posterior.laplace import Normals, fit
from pymc_npp.design.posterior.modes import ModeSearch, fit_modes, has_several_modes
from pymc_npp.design.posterior.records import Route
from pymc_npp.model.reading.discount import Evidence
from pymc_npp.normalizer.proposals.fitting import flattened
from pymc_npp.normalizer.proposals.student import Proposal

Kept = TypeVar("Kept", bound=ByTrial)

_LARGEST = 2**15  # points, or eight times as many to settle a tie
_FEWEST_FOR_FUNCTIONS, _FEWEST_TO_REFIT = 1024, 2048
_MOST_REFITS, _POOR_EFFICIENCY, _HEAVY_TAILS = 8, 0.15, 4.0
_LONGER_CHAINS = 8
# Where proposals are this good, one Newton step from another a0's fit often does.
GOOD_EFFICIENCY, _NEAR_SLACK = 0.6, 2.0
_MOST_ENTRIES = 400_000  # of the arrays of one step


@dataclass(frozen=True)
class Plan:
    """What pilot trials showed of one model's posteriors at one stage."""

    start: Normals
    factors: Sequence[Factor]
    size: int  # of the first sample
    df: float  # of the proposal
    slack: float  # of the first fit
    efficiency: float  # the share of points that are effective
    single: bool  # whether single precision serves
    # Where data often repeat: points that tell likelihoods apart, and a data set for some.
    probes: Array | None = None
    examples: dict[bytes, Sequence[Array]] = field(default_factory=dict)
    others: Sequence["Plan"] = ()  # for the models that are compared
    search: ModeSearch | None = None  # if the pilots showed separate modes

    def first_size(self, has_function: bool) -> int:
        return max(self.size, _FEWEST_FOR_FUNCTIONS * has_function)

    def most_trials(self, size: int) -> int:
        """That one step may take, with so many points each."""
        _, nodes, dimension, free = self.start.factors.shape
        entries = max(size * (dimension + 4 * self.start.a0.size), 2 * nodes * dimension * free)
        if self.search is not None:
            entries *= self.search.nodes
        return max(1, _MOST_ENTRIES // entries)


class _Step(NamedTuple):
    """A sample that some trials need."""

    fits: list[Normals]  # for each part
    size: int
    is_rough: bool  # whether the fits could be better
    refits: int = 0

    def take(self, rows: Any) -> "_Step":
        return self._replace(fits=[each.take(rows) for each in self.fits])


class Inference:
    """The posteriors under each discount. They share their fits and their first samples."""

    def __init__(self, batch: Batch, plan: Plan) -> None:
        self._batch, self._plan, self._all = batch, plan, np.arange(batch.problem.count)
        self._fits: dict[Hashable, Normals] = {}
        self._samples: dict[Hashable, Points] = {}
        self._finished: dict[Hashable, tuple[Array, dict[int, str]]] = {}
        self._with_too_many_modes: defaultdict[Hashable, set[int]] = defaultdict(set)

    def analyse(self, factor: Factor, judge: Judge, by_nuts: bool) -> tuple[Array, dict[int, str]]:
        """Return a record for each trial, and the reasons of those that failed."""
        if (key := (_key(factor), judge)) not in self._finished:
            records, self._batch.reasons = judge.blank(len(self._all)), {}
            # An error in a shared step has no owner, unless the trial stands alone.
            with self._batch.isolating(0) if len(self._all) == 1 else nullcontext():
                for each, trials in self.by_conflict(factor):
                    self._solve(each, judge, trials, records, by_nuts)
            records[list(self._batch.reasons)] = np.nan
            self._finished[key] = records, self._batch.reasons
        return self._finished[key]

    def _solve(
        self, factor: Factor, judge: Judge, trials: Array, records: Array, by_nuts: bool
    ) -> None:
        # A chain stays at one mode, so a trial with several is sampled whatever the method.
        for_chains = trials[~self._has_several_modes(factor, trials)] if by_nuts else trials[:0]
        for_samples = np.setdiff1d(trials, for_chains) if factor.rule is None else trials
        if len(for_samples):
            self._by_samples(factor, judge, for_samples, records)
        for part in factor.parts:
            for trial in self._with_too_many_modes[_key(part)].intersection(trials.tolist()):
                self._batch.reasons[trial] = "Its posterior has far more modes than the pilots'."
        for trial in for_chains.tolist():
            own = factor if factor.rule is None else fixed_factor(records["a0"][trial].copy())
            self._by_chains(own, judge, trial, records, insists=False)

    def _has_several_modes(self, factor: Factor, trials: Array) -> Array:
        if self._plan.search is None:
            return np.zeros(len(trials), dtype=bool)
        return np.any([has_several_modes(self._fit(part, trials)) for part in factor.parts], axis=0)

    def by_conflict(self, factor: Factor) -> list[tuple[Factor, Array]]:
        """Group the trials by the a0 of a rule that needs no sample, as it goes by the check."""
        if factor.rule is None or factor.rule.needs_c:
            return [(factor, self._all)]
        normals, groups = self._fit(factor.parts[0], self._all), dict[Any, list[int]]()
        normals = normals.only(0) if normals.modes > 1 else normals
        places = zip(normals.central(normals.means), normals.spread, strict=True)
        for trial, at in enumerate(places):
            with self._batch.isolating(trial):
                a0 = factor.rule.choose(Evidence(partial(self._batch.problem.conflict, trial, *at)))
                groups.setdefault(tuple(a0), []).append(trial)
        return [(fixed_factor(np.array(a0)), np.array(trials)) for a0, trials in groups.items()]

    @cached_property
    def _first(self) -> Normals:
        """The fits for the first discount, from which all others start."""
        plan, part = self._plan, self._plan.factors[0].parts[0]
        start = replace(plan.start, a0=part.typical[None]).repeated(self._all)
        return fit(self._batch.problem, part, start, plan.slack)

    def _fit(self, part: Factor, trials: Array) -> Normals:
        def make(new: Array) -> Normals:
            start = replace(self._first.of(new), a0=np.tile(part.typical, (len(new), 1)))
            is_near = start.pivot is None and self._plan.efficiency > GOOD_EFFICIENCY
            return fit(self._batch.problem, part, start, _NEAR_SLACK if is_near else 1)

        if self._plan.search is not None:
            return _kept(self._fits, part, trials, partial(self._modes, part, self._plan.search))
        if _key(part) == _key(self._plan.factors[0].parts[0]):
            return self._first.of(trials)
        return _kept(self._fits, part, trials, make)

    def _modes(self, part: Factor, search: ModeSearch, trials: Array) -> Normals:
        normals, has_more = fit_modes(self._batch.problem, part, search, trials)
        self._with_too_many_modes[_key(part)].update(trials[has_more].tolist())
        return normals

    def _by_samples(self, factor: Factor, judge: Judge, trials: Array, records: Array) -> None:
        # A discount's posterior may be near enough to an earlier one's to use its points.
        earlier = [_key(part) for each in self._plan.factors for part in each.parts]
        has_one_mode = self._plan.search is None
        may_share = has_one_mode and len(factor.parts) == 1
        for key in dict.fromkeys([_key(factor), *earlier]) if may_share else ():
            known = self._samples.get(key)
            if known and len(shared := np.intersect1d(trials, known.trials)):
                records[shared], shortfall = judge(Posterior(self._batch, known.of(shared), factor))
                trials = np.setdiff1d(trials, shared[shortfall <= 1])
        if not len(trials):
            return
        fits, size = [self._fit(p, trials) for p in factor.parts], self._plan.first_size
        is_rough = self._plan.slack > 1 or list(map(_key, factor.parts)) != earlier[:1]
        steps = [_Step(fits, size(judge.has_function), is_rough and has_one_mode)]
        while steps:
            step = steps.pop()
            if len(step.fits[0].trials) > (most := self._plan.most_trials(step.size)):
                steps += [step.take(slice(most, None)), step.take(slice(most))]
            else:
                steps += self._take(step, factor, judge, records)

    def _sample(self, step: _Step, part: Factor, normals: Normals, judge: Judge) -> Points:
        runs = REPLICATES if step.size >= _LARGEST else PARTS if judge.has_function else 1
        if step.refits:
            return draw_points(self._batch, normals, step.size, runs, _HEAVY_TAILS, Route.OWN_POOL)

        def make(new: Array) -> Points:
            return draw_points(self._batch, normals.of(new), step.size, runs, self._plan.df)

        is_first = step.size == self._plan.first_size(judge.has_function)
        return _kept(self._samples if is_first else {}, part, normals.trials, make)

    def _take(self, step: _Step, factor: Factor, judge: Judge, records: Array) -> Iterator[_Step]:
        """Judge one sample of each trial, and yield what those that fall short need next."""
        batch, parts, (fits, size, is_rough, refits) = self._batch, factor.parts, step
        samples = [self._sample(step, *each, judge) for each in zip(parts, fits, strict=True)]
        posterior, trials = Posterior(batch, pooled(samples, fits, factor), factor), fits[0].trials
        records[trials], shortfall = judge(posterior)
        largest = _power_of_two(max(_LARGEST * (1 + 7 * judge.settles_ties), 4 * judge.draws))
        is_full = posterior.is_sound & (posterior.ess >= judge.draws / 2) & (size >= largest)
        is_short = ~(shortfall <= 1) & ~is_full
        is_poor = is_short & ((posterior.efficiency < _POOR_EFFICIENCY) | ~posterior.is_sound)
        may_refit = size >= _FEWEST_TO_REFIT and refits < _MOST_REFITS and fits[0].pivot is None
        if may_refit and is_poor.any():
            alone = map(partial(Posterior, batch), [s.take(is_poor) for s in samples], parts)
            better = list(map(_refitted, alone, step.take(is_poor).fits))
            yield _Step(better, min(size * (2 - refits % 2), largest), False, refits + 1)
            is_short &= ~is_poor
        if size >= largest:
            for trial in trials[is_short].tolist():
                self._by_chains(factor, judge, trial, records, insists=True)
        elif is_short.any():
            fits = step.take(is_short).fits
            fits = list(map(partial(fit, batch.problem), parts, fits)) if is_rough else fits
            growth = 2 ** np.ceil(np.log2(np.fmin(shortfall[is_short], 16)))
            for times in np.unique(growth).tolist():
                larger = _Step(fits, min(size * int(times), largest), False, refits)
                yield larger.take(growth == times)

    def _by_chains(
        self, factor: Factor, judge: Judge, trial: int, records: Array, insists: bool
    ) -> None:
        """With `insists`, a decision in doubt gets a longer run."""
        if trial in self._batch.reasons:
            return
        with self._batch.isolating(trial):
            if factor.rule is not None:
                raise RuntimeError("Importance sampling failed, so the rule has no a0.")
            if self._has_several_modes(factor, np.array([trial]))[0]:
                raise RuntimeError("Importance sampling failed, and NUTS cannot weigh its modes.")
            guesses = [self.guess(part, trial) for part in factor.parts]
            for draws in (judge.draws, _LONGER_CHAINS * judge.draws):
                points = by_chains(self._batch, trial, factor, guesses, draws)
                records[[trial]], shortfall = judge(Posterior(self._batch, points, factor))
                if shortfall[0] < 4 or not insists:
                    break

    def guess(self, part: Factor, trial: int) -> Proposal:
        normals = self._fit(part, np.array([trial]))
        normals = normals.highest() if normals.modes > 1 else normals
        normals = fit(self._batch.problem, part, normals)
        if normals.pivot is None:
            mean, covariance = normals.means[0, 0], (normals.factors @ normals.factors.mT)[0, 0]
        else:
            shape = (1, 1 + normals.factors.shape[3], _FEWEST_TO_REFIT)
            z = self._batch.generator(trial).normal(size=shape)
            [values], _ = normals.place(z[:, 1:], z[:, 0])
            mean, covariance = values.mean(axis=1), np.cov(values)
        covariance += 1e-9 * np.diag(np.diag(covariance))
        return Proposal(mean, 1.3 * np.linalg.cholesky(covariance), df=6.0)


def _key(factor: Factor) -> Hashable:
    """Equal for equal fixed a0, however they were come by."""
    is_fixed = len(factor.nodes) == 1 and factor.rule is None
    return factor.nodes.tobytes() if is_fixed else factor


def _kept(
    store: dict[Hashable, Kept], part: Factor, trials: Array, make: Callable[[Array], Kept]
) -> Kept:
    """Make what a part does not yet have for these trials."""
    if (old := store.get(_key(part))) is None:
        store[_key(part)] = make(trials)
    elif len(new := np.setdiff1d(trials, old.trials)):
        store[_key(part)] = old.joined(make(new))
    return store[_key(part)].of(trials)


def _power_of_two(least: float) -> int:
    return int(2 ** np.ceil(np.log2(least)))


def _refitted(posterior: Posterior, normals: Normals) -> Normals:
    """Match each mode's weighted moments, with the weights tempered if too few count."""
    means, factors = normals.means.copy(), normals.factors.copy()
    positions = np.arange(posterior.weights.shape[1])
    by_mode = positions.reshape(posterior.points.runs, normals.modes, -1).swapaxes(0, 1)
    for row in np.flatnonzero(posterior.ess):
        for mode, own in enumerate(by_mode):
            values = posterior.points.values[row].take(own.ravel(), axis=1).T
            weights = flattened(posterior.log_weights[row, own.ravel()], 10 * (values.shape[1] + 2))
            centered = values - (mean := weights @ values)
            with suppress(np.linalg.LinAlgError):
                factors[row, mode] = np.linalg.cholesky((centered.T * weights) @ centered)
                means[row, mode] = mean
    return replace(normals, means=means, factors=factors)
