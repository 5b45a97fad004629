"""The posteriors of many trials, each with as many points as its decision needs (Gandy, 2009).

Newton's method fits a proposal. An importance sample from it starts small, and grows while its
estimates are rough or its decision is in doubt. If its weights fail their check the proposal is
refitted to them, and if that fails too, NUTS takes over. Trials that need the same go on together.
If the pilots showed separate modes, each trial is searched for its own, and each gets a proposal.
A trial whose a0 lies beyond the nodes that served the pilots goes on alone, with nodes of its own.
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
from pymc_npp.design.posterior.conflict import follow, lack_nodes
from pymc_npp.design.posterior.factor import Factor, GrowingFactor, fixed_factor
from pymc_npp.design.posterior.importance import Points, Posterior, draw_points, pooled
from pymc_npp.design.posterior.judging import IN_DOUBT, PARTS, Judge
from pymc_npp.design.posterior.laplace import Normals, fit
from pymc_npp.design.posterior.modes import ModeSearch, fit_modes, has_several_modes
from pymc_npp.design.posterior.records import Route
from pymc_npp.model.reading.discount import Evidence
from pymc_npp.normalizer.proposals.fitting import flattened
from pymc_npp.normalizer.proposals.student import Proposal

Kept = TypeVar("Kept", bound=ByTrial)

_LARGEST = 2**15  # points in a sample
_LARGEST_FOR_TIES = 2**18
_MOST_GROWTH = 16  # of a sample, in one step
_FEWEST_FOR_FUNCTIONS = 1024  # points, if the rule is a function
_FEWEST_TO_REFIT = 2048  # points, for their weighted moments to give a proposal
_MOST_REFITS = 8
_POOR_EFFICIENCY = 0.15  # below this a proposal is refitted
_REFITTED_DF = 4.0
_LONGER_CHAINS = 8  # times the draws, for a decision in doubt
# Where proposals are this good, one Newton step from another a0's fit often does.
GOOD_EFFICIENCY = 0.6
_NEAR_SLACK = 2.0  # of such a fit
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
        return max(self.size, _FEWEST_FOR_FUNCTIONS) if has_function else self.size

    def most_trials(self, size: int) -> int:
        """How many trials one step may take, with so many points each."""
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
    own: Factor | None = None  # for one trial that needed nodes of its own

    def take(self, rows: Any) -> "_Step":
        return self._replace(fits=[each.take(rows) for each in self.fits])


class Inference:
    """The posteriors under each discount. They share their fits and their first samples."""

    def __init__(self, batch: Batch, plan: Plan) -> None:
        self._batch, self._plan = batch, plan
        self._all = np.arange(batch.problem.count)
        self._fits: dict[Hashable, Normals] = {}
        self._samples: dict[Hashable, Points] = {}
        self._finished: dict[Hashable, tuple[Array, dict[int, str]]] = {}
        self._with_too_many_modes: defaultdict[Hashable, set[int]] = defaultdict(set)

    def analyse(self, factor: Factor, judge: Judge, by_nuts: bool) -> tuple[Array, dict[int, str]]:
        """Return a record for each trial, and the reasons of those that failed."""
        key = _key(factor), judge
        if key not in self._finished:
            records = judge.blank(len(self._all))
            self._batch.reasons = {}
            # An exception can be laid to one trial only if the batch has no other. Otherwise it
            # goes up to the analyst, which halves the batch.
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
        # An a0 from the data is chosen from a sample, so that is drawn even if chains follow.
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
        """Group the trials by the fixed a0 that the conflict check gives, if a0 goes by that."""
        if factor.rule is None or factor.rule.needs_c:
            return [(factor, self._all)]
        normals = self._fit(factor.parts[0], self._all)
        if normals.modes > 1:
            normals = normals.only(0)
        groups: dict[tuple[float, ...], list[int]] = {}
        places = zip(normals.central(normals.means), normals.spread, strict=True)
        for trial, (center, spread) in enumerate(places):
            with self._batch.isolating(trial):
                p_values = partial(self._batch.problem.conflict, trial, center, spread)
                a0 = factor.rule.choose(Evidence(p_values))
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
        trials = self._by_earlier_samples(factor, judge, trials, records)
        if not len(trials):
            return
        plan = self._plan
        fits = [self._fit(part, trials) for part in factor.parts]
        is_first_fit = [_key(part) for part in factor.parts] == [_key(plan.factors[0].parts[0])]
        is_rough = plan.search is None and (plan.slack > 1 or not is_first_fit)
        steps = [_Step(fits, plan.first_size(judge.has_function), is_rough)]
        while steps:
            step = steps.pop()
            most = plan.most_trials(step.size)
            if len(step.fits[0].trials) > most:
                steps += [step.take(slice(most, None)), step.take(slice(most))]
            else:
                steps += self._take(step, step.own or factor, judge, records)

    def _by_earlier_samples(
        self, factor: Factor, judge: Judge, trials: Array, records: Array
    ) -> Array:
        """Try the points of other discounts, which may be near enough. Return the trials left."""
        if self._plan.search is not None or len(factor.parts) > 1:
            return trials
        earlier = [_key(part) for each in self._plan.factors for part in each.parts]
        for key in dict.fromkeys([_key(factor), *earlier]):
            if key not in self._samples:
                continue
            known = self._samples[key]
            shared = np.intersect1d(trials, known.trials)
            if len(shared):
                posterior = Posterior(self._batch, known.of(shared), factor)
                records[shared], shortfall = judge(posterior)
                shortfall[lack_nodes(posterior, factor, among=shortfall <= 1)] = np.inf
                trials = np.setdiff1d(trials, shared[shortfall <= 1])
        return trials

    def _sample(self, step: _Step, part: Factor, normals: Normals, judge: Judge) -> Points:
        if step.size >= _LARGEST:
            runs = REPLICATES
        elif judge.has_function:
            runs = PARTS
        else:
            runs = 1
        if step.refits:
            return draw_points(self._batch, normals, step.size, runs, _REFITTED_DF, Route.OWN_POOL)

        def make(new: Array) -> Points:
            return draw_points(self._batch, normals.of(new), step.size, runs, self._plan.df)

        if step.size == self._plan.first_size(judge.has_function) and step.own is None:
            return _kept(self._samples, part, normals.trials, make)
        return make(normals.trials)

    def _take(self, step: _Step, factor: Factor, judge: Judge, records: Array) -> Iterator[_Step]:
        """Judge one sample of each trial, and yield what those that fall short need next."""
        batch, parts = self._batch, factor.parts
        fits, size, is_rough, refits, own = step
        trials = fits[0].trials
        samples = [self._sample(step, *each, judge) for each in zip(parts, fits, strict=True)]
        posterior = Posterior(batch, pooled(samples, fits, factor), factor)
        records[trials], shortfall = judge(posterior)

        largest = _largest_size(judge)
        is_full = posterior.is_sound & (posterior.ess >= judge.draws / 2) & (size >= largest)
        is_short = ~(shortfall <= 1) & ~is_full  # a shortfall of NaN is short too
        if own is None and isinstance(factor, GrowingFactor):
            # A small sample that falls short has too few points to check the nodes by.
            lacking = lack_nodes(posterior, factor, among=~is_short | (size >= _FEWEST_TO_REFIT))
            for row in np.flatnonzero(lacking).tolist():
                yield from self._with_own_nodes(step.take([row]), factor, judge)
            is_short &= ~lacking
        is_poor = is_short & ((posterior.efficiency < _POOR_EFFICIENCY) | ~posterior.is_sound)
        may_refit = size >= _FEWEST_TO_REFIT and refits < _MOST_REFITS and fits[0].pivot is None
        if may_refit and is_poor.any():
            better = [
                _refitted(Posterior(batch, sample.take(is_poor), part), normals.take(is_poor))
                for sample, part, normals in zip(samples, parts, fits, strict=True)
            ]
            next_size = 2 * size if refits % 2 == 0 else size  # it doubles at every other refit
            yield _Step(better, min(next_size, largest), is_rough=False, refits=refits + 1, own=own)
            is_short &= ~is_poor
        if size >= largest:
            for trial in trials[is_short].tolist():
                self._by_chains(factor, judge, trial, records, insists=True)
        elif is_short.any():
            fits = step.take(is_short).fits
            if is_rough:
                fits = [fit(batch.problem, *each) for each in zip(parts, fits, strict=True)]
            growth = 2 ** np.ceil(np.log2(np.fmin(shortfall[is_short], _MOST_GROWTH)))
            for times in np.unique(growth).tolist():
                larger = _Step(fits, min(size * int(times), largest), False, refits, own)
                yield larger.take(growth == times)

    def _with_own_nodes(self, step: _Step, factor: GrowingFactor, judge: Judge) -> Iterator[_Step]:
        """Start one trial again, with nodes where its a0 lies."""
        batch, plan = self._batch, self._plan
        [normals], [trial] = step.fits, step.fits[0].trials.tolist()

        def refit(factor: Factor, normals: Normals) -> Normals:
            if plan.search is None:
                return fit(batch.problem, factor, normals)
            return fit_modes(batch.problem, factor, plan.search, normals.trials)[0]

        found = follow(batch, factor, normals, refit, plan.df, batch.generator(trial))
        if found.is_served:
            yield _Step([found.fits], plan.first_size(judge.has_function), False, own=found.factor)
        else:
            batch.reasons[trial] = "Too few draws of a0 reach its posterior. Merge similar sources."

    def _by_chains(
        self, factor: Factor, judge: Judge, trial: int, records: Array, insists: bool
    ) -> None:
        """Analyse one trial by NUTS. With `insists`, a decision in doubt gets a longer run."""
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
                if shortfall[0] < IN_DOUBT or not insists:
                    break

    def guess(self, part: Factor, trial: int) -> Proposal:
        """A Student's t, somewhat wider than one trial's posterior, for NUTS to start from."""
        normals = self._fit(part, np.array([trial]))
        if normals.modes > 1:
            normals = normals.highest()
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
    """Return what the store has for a part and these trials, making whatever it lacks."""
    key = _key(part)
    if key not in store:
        store[key] = make(trials)
    else:
        new = np.setdiff1d(trials, store[key].trials)
        if len(new):
            store[key] = store[key].joined(make(new))
    return store[key].of(trials)


def _largest_size(judge: Judge) -> int:
    """A power of two, with at least four points for each draw that was asked for."""
    least = max(_LARGEST_FOR_TIES if judge.settles_ties else _LARGEST, 4 * judge.draws)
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
            mean = weights @ values
            centered = values - mean
            with suppress(np.linalg.LinAlgError):
                factors[row, mode] = np.linalg.cholesky((centered.T * weights) @ centered)
                means[row, mode] = mean
    return replace(normals, means=means, factors=factors)
