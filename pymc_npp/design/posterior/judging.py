"""Apply the rule to weighted samples, and say how many more points each needs."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import xarray as xr

from pymc_npp.analysis.claims import Claim
from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.summary import WeightedMoments, weighted_chance
from pymc_npp.basics.types import Array
from pymc_npp.design.plan.rules import Rule, as_bool
from pymc_npp.design.posterior.importance import Posterior
from pymc_npp.design.posterior.records import (
    DOUBTFUL_ERRORS,
    FUNCTION_IN_DOUBT,
    STOPS,
    margins,
    record_type,
)

PARTS = 4  # of a sample, on each of which a rule that is a function is tried
ESTIMATE_ERROR = 0.03  # that an estimate may have, in posterior sds
_USUAL_DRAWS = 4000  # the `draws` at which the errors allowed here apply
# The error of a probability that is interpolated between two points, as a share of one's weight.
_OFF_AXIS = 0.2
# A decision in doubt is pursued until its probability has this error, or this share of the tail.
_PROBABILITY_ERROR, _TAIL_SHARE = 0.0016, 0.07
IN_DOUBT = 4  # the shortfall of a sample that leaves a decision, or a tail, in doubt
_UNSOUND = 3.0  # the shortfall of a sample that cannot be judged

# Take the distances from the median to the quantiles that cut off tails of 0.1, 0.01 and 0.001.
# If each is 10 times the last, as for a Cauchy, there is no mean. Samples understate those ratios,
# most of all far out, so lower ones count as heavy.
_HEAVY = (6.5, 3.0)  # the second distance over the first, and the third over the second
_SUSPECT = (3.0,)  # the first of those ratios, at which a small sample must grow
_POINTS_TO_FIND, _POINTS_TO_RULE_OUT = 2048, 16384  # a heavy tail


@dataclass(frozen=True)
class Judge:
    """The rule at one stage. Equal judges give equal records, so one can key a cache."""

    rule: Rule = field(compare=False)
    own_a0: Array = field(compare=False)  # the model's, or NaN if it is random
    stage: int
    interval: float
    draws: int
    threshold: float | None = None  # where precision is spent, in place of the rule's
    settles_ties: bool = False  # whether doubt is pursued to the end, since many trials share it

    @property
    def has_function(self) -> bool:
        return any(self.rule.functions(self.stage))

    def blank(self, count: int) -> Array:
        return np.full(count, np.nan, record_type(len(self.own_a0), 1, len(self.rule.recorded)))

    @np.errstate(all="ignore")
    def __call__(self, posterior: Posterior) -> tuple[Array, Array]:
        """Return records, and the factor by which each sample falls short. At most 1 will do."""
        batch, trials = posterior.batch, posterior.points.trials.tolist()
        records = self.blank(len(trials))
        records["route"] = posterior.points.route
        records["a0"] = self._mean_a0(posterior)
        shortfall: Array = np.zeros(len(trials))
        hides_tail = np.zeros(len(trials), dtype=bool)
        if posterior.points.quantity is not None:
            shortfall = (self._summarize(posterior, records) / ESTIMATE_ERROR) ** 2
            has_no_mean, hides_tail = _check_tails(posterior)
            records["sd"][has_no_mean] = np.inf
            shortfall[has_no_mean] = 0
            is_undefined = posterior.is_sound & ~np.isfinite(records["estimate"])
            for row in np.flatnonzero(is_undefined).tolist():
                with batch.isolating(trials[row]):
                    raise ValueError("The quantity is NaN or infinite at some posterior draws.")
        shortfall = np.maximum(shortfall, self._decide_by_bounds(records))
        if not self.settles_ties:
            shortfall *= self.draws / _USUAL_DRAWS
        shortfall[hides_tail] = np.maximum(shortfall[hides_tail], IN_DOUBT)
        shortfall[~posterior.is_sound] = _UNSOUND
        if self.has_function:
            self._decide_by_functions(posterior, records, shortfall)
        shortfall[[trial in batch.reasons for trial in trials]] = 0  # more points would not help
        return records, shortfall

    def _decide_by_bounds(self, records: Array) -> Array:
        """Record the decisions. Return the shortfall of any that is in doubt, and otherwise 0."""
        win, loss = self.rule.bounds(self.stage)
        records["futility"] = loss is not None and records["probability"] < loss
        shortfall = self._doubt(records, loss)
        if self.rule.recorded:
            shortfall = np.maximum(shortfall, self._decide_by_criteria(records))
        records["success"] = win is not None and records["probability"] >= win
        aim = win if self.threshold is None else self.threshold
        return np.maximum(shortfall, self._doubt(records, aim))

    def _doubt(self, records: Array, bound: float | None) -> Array:
        """The shortfall of each probability that could lie on the other side of a bound."""
        if bound is None:
            return np.zeros(len(records))
        probability, error = records["probability"], records["error"]
        enough = min(_PROBABILITY_ERROR, _TAIL_SHARE * min(bound, 1 - bound) + 1e-6)
        wanted = IN_DOUBT if self.settles_ties else np.minimum((error / enough) ** 2, IN_DOUBT)
        return np.where(np.abs(probability - bound) < DOUBTFUL_ERRORS * error, wanted, 0)

    def _decide_by_criteria(self, records: Array) -> Array:
        """Apply all but the first. Return the shortfall of any on which a decision may turn."""
        rule = self.rule
        win, loss = rule.bounds(self.stage)
        records["margin"] = margins(records["criteria"][:, 0], loss)
        shortfall = np.zeros(len(records))
        if rule.criteria:
            is_met, shortfall = self._all_hold(records, range(1, len(rule.criteria)))
            is_barred = (~is_met | (win is None)) & ~np.isnan(records["probability"])
            records["probability"][is_barred] = records["error"][is_barred] = 0
        if rule.futile_if:
            among = range(len(rule.criteria), len(rule.recorded))
            records["futility"], doubt = self._all_hold(records, among)
            shortfall = np.maximum(shortfall, doubt)
        return shortfall

    def _all_hold(self, records: Array, among: range) -> tuple[Array, Array]:
        """Whether some of the recorded criteria all hold, and the shortfall. It lowers "margin"."""
        holds, none = np.ones(len(records), dtype=bool), np.zeros(len(records))
        shortfall, nearest, surest_failure = none, none + np.inf, none
        for position in among:
            bound = self.rule.recorded[position].thresholds[self.stage]
            if bound is None:
                return np.zeros_like(holds), none
            if bound == 0:
                continue
            own = records["criteria"][:, position]
            fails, margin = own["probability"] < bound, margins(own, bound)
            holds &= ~fails
            shortfall = np.maximum(shortfall, self._doubt(own, bound))
            nearest = np.minimum(nearest, margin)
            surest_failure = np.maximum(surest_failure, np.where(fails, margin, 0))
        # One that clearly fails settles the matter.
        margin = np.where(holds, nearest, surest_failure)
        records["margin"] = np.minimum(records["margin"], margin)
        return holds, np.where(margin < DOUBTFUL_ERRORS, shortfall, 0)

    def _decide_by_functions(self, posterior: Posterior, records: Array, shortfall: Array) -> None:
        """Call the rule's functions on the samples that are ready, and raise their shortfalls."""
        batch, trials = posterior.batch, posterior.points.trials.tolist()
        is_ready = posterior.is_sound & ((shortfall <= 1) | (posterior.ess >= self.draws / 2))
        has_failed = np.isin(trials, list(batch.reasons))
        for row in np.flatnonzero(is_ready & ~has_failed).tolist():
            with batch.isolating(trials[row]):
                wanted = self._call_functions(posterior, row, records[row])
                shortfall[row] = max(shortfall[row], wanted)
        records["success"][~is_ready] = np.nan

    def _mean_a0(self, posterior: Posterior) -> Array:
        points, problem = posterior.points, posterior.batch.problem
        if points.log_likelihood.shape[1]:
            return posterior.marginalized.mean(posterior.weights)
        if not np.isnan(self.own_a0).any():
            return self.own_a0
        # Then a0 is among the parameters.
        rows = zip(points.trials, points.values, posterior.weights, strict=True)
        return np.vstack([w @ problem.variables(trial, values.T)[-1] for trial, values, w in rows])

    def _summarize(self, posterior: Posterior, records: Array) -> Array:
        """Record the figures of the quantity. Return the errors of the estimates, in sds."""
        assert posterior.points.quantity is not None
        moments = WeightedMoments(
            posterior.points.quantity, posterior.weights, posterior.error_of_mean
        )
        records["estimate"], records["sd"] = moments.mean, moments.sd
        for end, sign in (("lower", -1), ("upper", 1)):
            records[end] = posterior.ranking.quantile((1 + sign * self.interval) / 2)
        if self.rule.claim is not None:
            records["probability"], records["error"] = _probability(posterior, self.rule.claim)
        for position, (claim, _) in enumerate(self.rule.recorded):
            own = records["criteria"][:, position]
            own["probability"], own["error"] = _probability(posterior, claim)
        return moments.mean_error / (records["sd"] + 1e-300)

    def _call_functions(self, posterior: Posterior, row: int, record: Array) -> float:
        """Record one trial's decisions, and return its shortfall.

        A function shows no margin. It is in doubt if parts of the sample, alone, disagree.
        """
        size, ess = posterior.weights.shape[1], posterior.ess[row]
        # A full sample decides. Short of that, its parts do, if they agree.
        is_full = ess >= self.draws / 2
        parts = [slice(0, size)] if is_full else []
        if self.settles_ties or not is_full:
            parts += [slice(k * size // PARTS, (k + 1) * size // PARTS) for k in range(PARTS)]
        count = max(self.draws, size) if self.settles_ties else self.draws
        datasets = list(draws_of(posterior, row, count, parts))
        in_doubt = False
        for stop, function in zip(STOPS, self.rule.functions(self.stage), strict=True):
            if function is not None:
                decisions = [as_bool(function(dataset)) for dataset in datasets]
                record[stop] = decisions[0]
                in_doubt |= len(set(decisions)) > 1
        if not in_doubt:
            return 0
        record["error"] = FUNCTION_IN_DOUBT
        if is_full:
            return IN_DOUBT
        record["success"] = np.nan
        return float(1.1 * self.draws / 2 / ess)  # a tenth more than would make it full


def _check_tails(posterior: Posterior) -> tuple[Array, Array]:
    """Whether the quantity has no mean to give, and whether more points are needed to tell."""
    count, size = posterior.weights.shape
    none = np.zeros(count, dtype=bool)
    if size < _POINTS_TO_FIND:
        return none, _has_heavy_tail(posterior, _SUSPECT)
    has_no_mean = _has_heavy_tail(posterior, _HEAVY)
    if size >= _POINTS_TO_RULE_OUT:
        return has_no_mean, none
    return has_no_mean, _has_heavy_tail(posterior, _HEAVY[:1]) & ~has_no_mean


def _has_heavy_tail(posterior: Posterior, ratios: tuple[float, ...]) -> Array:
    """Whether on one side, the tails of 0.1, 0.01 and so on begin further out by these ratios."""
    median = posterior.ranking.quantile(0.5)
    chances = 0.1 ** np.arange(1, len(ratios) + 2)
    is_heavy = np.zeros(len(median), dtype=bool)
    for levels in (chances, 1 - chances):
        distances = np.abs([posterior.ranking.quantile(level) - median for level in levels])
        are_further = distances[1:] > np.array(ratios)[:, None] * distances[:-1]
        # A quantity that mostly has one value, such as an indicator, has no tail.
        is_heavy |= (distances[0] > 0) & are_further.all(axis=0)
    return is_heavy


def _probability(posterior: Posterior, claim: Claim) -> tuple[Array, Array]:
    """Return the posterior probability of the claim in each trial, and its error."""
    points, weights = posterior.points, posterior.weights
    assert points.quantity is not None
    holds = claim.holds(points.quantity.ravel()).reshape(weights.shape)
    probability, error = weighted_chance(holds, weights, posterior.error_of_mean)
    # If at most one point lies on one side of the claim's bound, the sample understates its error.
    holding = np.count_nonzero(holds, axis=1)
    is_outside = (holding <= 1) | (holding >= holds.shape[1] - 1)
    outer_weight = weights.take(points.order[:, [1, -2]]).max(axis=1)
    error = np.maximum(error, np.where(is_outside, outer_weight / 2, 0))
    if points.runs > 1 or claim.bound is None:
        return probability, error
    # If the claim changes between true and false just once along the first axis, interpolating
    # between the two points at that turn is more precise than summing weights.
    turns = holds[:, 1:] != holds[:, :-1]
    below = posterior.ranking.chance_below(claim.bound)
    is_placed = (np.count_nonzero(turns, axis=1) == 1) & ~np.isnan(below) & ~is_outside
    holds_at_lowest = holds.take(points.order[:, 0])
    placed = np.where(holds_at_lowest, below, 1 - below)
    beside_turn = turns.argmax(axis=1)[:, None] + [0, 1]
    of_turn = _OFF_AXIS * np.take_along_axis(weights, beside_turn, axis=1).max(axis=1)
    of_weights = posterior.error_of_mean(holds - placed[:, None], is_placed=True)
    placed_error = np.hypot(of_weights, of_turn)
    return np.where(is_placed, placed, probability), np.where(is_placed, placed_error, error)


def draws_of(
    posterior: Posterior, row: int, count: int, parts: list[slice]
) -> Iterator[xr.Dataset]:
    """From each part of one trial's sample, draws that are systematically chosen and shuffled."""
    batch, trial = posterior.batch, posterior.points.trials[row]
    variables = batch.problem.variables(trial, posterior.points.values[row].T)
    rng = batch.generator(trial)
    order = rng.permutation(count)
    for part in parts:
        picked = part.start + systematic(posterior.weights[row, part], count, rng.random())[order]
        a0 = partial(posterior.marginalized.draw, row, picked, rng)
        yield batch.problem.dataset([values.take(picked, 0) for values in variables], a0)
