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
from pymc_npp.design.posterior.records import DOUBTFUL_ERRORS, STOPS, record_type

PARTS = 4  # of a sample, on each of which a rule that is a function is tried
_USUAL_DRAWS = 4000
_OFF_AXIS = 0.2  # of the weight of one point: the error in placing a turn between two
ESTIMATE_ERROR = 0.03  # in posterior sds
# A decision in doubt is pursued until its probability has this error, or this share of the tail.
_PROBABILITY_ERROR, _TAIL_SHARE = 0.0016, 0.07
# Where a tail with a tenth of the chance begins 10 times as far from the median, there is no mean.
# Samples understate that ratio, and most of all far out. So these are the least that count, from
# a tenth to a hundredth and on to a thousandth; and a small sample grows if its first is suspect.
_HEAVY, _SUSPECT = (6.5, 3.0), (3.0,)
_POINTS_TO_FIND, _POINTS_TO_RULE_OUT = 2048, 16384  # such a tail
_UNSOUND = 3.0  # the shortfall of a sample that cannot be judged


@dataclass(frozen=True)
class Judge:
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
        return np.full(count, np.nan, record_type(len(self.own_a0)))

    @np.errstate(all="ignore")
    def __call__(self, posterior: Posterior) -> tuple[Array, Array]:
        """Return records, and the factor by which each sample falls short. At most 1 will do."""
        batch, trials = posterior.batch, posterior.points.trials.tolist()
        records, is_sound = self.blank(len(trials)), posterior.is_sound
        shortfall: Array = np.zeros(len(trials))
        hides_tail = np.zeros(len(trials), dtype=bool)
        records["route"], records["a0"] = posterior.points.route, self._mean_a0(posterior)
        if posterior.points.quantity is not None:
            shortfall = (self._summarize(posterior, records) / ESTIMATE_ERROR) ** 2
            has_no_mean, hides_tail = _check_tails(posterior)
            records["sd"][has_no_mean], shortfall[has_no_mean] = np.inf, 0
            for row in np.flatnonzero(is_sound & ~np.isfinite(records["estimate"])).tolist():
                with batch.isolating(trials[row]):
                    raise ValueError("The quantity is NaN or infinite at some posterior draws.")
        win, loss = self.rule.bounds(self.stage)
        probability, error = records["probability"], records["error"]
        records["success"] = win is not None and probability >= win
        records["futility"] = loss is not None and probability < loss
        for bound in (win if self.threshold is None else self.threshold, loss):
            if bound is not None:
                enough = min(_PROBABILITY_ERROR, _TAIL_SHARE * min(bound, 1 - bound) + 1e-6)
                wanted = 4 if self.settles_ties else np.minimum((error / enough) ** 2, 4)
                in_doubt = np.abs(probability - bound) < DOUBTFUL_ERRORS * error
                shortfall = np.maximum(shortfall, np.where(in_doubt, wanted, 0))
        shortfall *= self.draws / _USUAL_DRAWS if not self.settles_ties else 1
        shortfall[hides_tail] = np.maximum(shortfall[hides_tail], 4)
        found = np.where(is_sound, shortfall, _UNSOUND)
        if self.has_function:
            is_due = is_sound & ((found <= 1) | (posterior.ess >= self.draws / 2))
            for row in np.flatnonzero(is_due & ~np.isin(trials, [*batch.reasons])).tolist():
                with batch.isolating(trials[row]):
                    found[row] = max(found[row], self._call_functions(posterior, row, records[row]))
            records["success"][~is_due] = np.nan
        found[[trial in batch.reasons for trial in trials]] = 0
        return records, found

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
        """Return the errors of the estimates, in sds."""
        assert posterior.points.quantity is not None
        moments = WeightedMoments(
            posterior.points.quantity, posterior.weights, posterior.error_of_mean
        )
        records["estimate"], records["sd"] = moments.mean, moments.sd
        for end, sign in (("lower", -1), ("upper", 1)):
            records[end] = posterior.ranking.quantile((1 + sign * self.interval) / 2)
        if self.rule.claim is not None:
            records["probability"], records["error"] = _probability(posterior, self.rule.claim)
        return moments.mean_error / (records["sd"] + 1e-300)

    def _call_functions(self, posterior: Posterior, row: int, record: Array) -> float:
        """A function shows no margin. It is in doubt if parts of the sample, alone, disagree."""
        size, ess = posterior.weights.shape[1], posterior.ess[row]
        # A full sample decides. Short of that, its parts do, if they agree.
        is_full = ess >= self.draws / 2
        parts = [slice(0, size)] if is_full else []
        if self.settles_ties or not is_full:
            parts += [slice(k * size // PARTS, (k + 1) * size // PARTS) for k in range(PARTS)]
        datasets = list(draws_of(posterior, row, max(self.draws, size * self.settles_ties), parts))
        in_doubt = False
        for stop, function in zip(STOPS, self.rule.functions(self.stage), strict=True):
            if function is not None:
                decisions = [as_bool(function(dataset)) for dataset in datasets]
                record[stop], in_doubt = decisions[0], in_doubt or len(set(decisions)) > 1
        if in_doubt:
            record["error"] = 1
            record["success"] = record["success"] if is_full else np.nan
        return float(max(1.1 * self.draws / 2 / ess, 4 * is_full)) if in_doubt else 0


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
    median, chances = posterior.ranking.quantile(0.5), 0.1 ** np.arange(1, len(ratios) + 2)
    is_heavy = np.zeros(len(median), dtype=bool)
    for levels in (chances, 1 - chances):
        distances = np.abs([posterior.ranking.quantile(level) - median for level in levels])
        are_further = distances[1:] > np.array(ratios)[:, None] * distances[:-1]
        # A quantity that mostly has one value, such as an indicator, has no tail.
        is_heavy |= (distances[0] > 0) & are_further.all(axis=0)
    return is_heavy


def _probability(posterior: Posterior, claim: Claim) -> tuple[Array, Array]:
    """Return it with its error."""
    points, weights = posterior.points, posterior.weights
    assert points.quantity is not None
    holds = claim.holds(points.quantity.ravel()).reshape(weights.shape)
    probability, error = weighted_chance(holds, weights, posterior.error_of_mean)
    # The outermost points say little of the tail that they stand for.
    is_outside = np.abs(2 * np.count_nonzero(holds, axis=1) - holds.shape[1]) >= holds.shape[1] - 2
    error = np.maximum(error, is_outside * weights.take(points.order[:, [1, -2]]).max(axis=1) / 2)
    if points.runs > 1 or claim.bound is None:
        return probability, error
    # If the claim turns once along the first axis, few points place that turn well.
    turns, below = holds[:, 1:] != holds[:, :-1], posterior.ranking.chance_below(claim.bound)
    is_placed = (np.count_nonzero(turns, axis=1) == 1) & ~np.isnan(below) & ~is_outside
    placed = np.where(holds.take(points.order[:, 0]), below, 1 - below)
    beside = np.take_along_axis(weights, turns.argmax(axis=1)[:, None] + [0, 1], 1).max(axis=1)
    its_error = np.hypot(posterior.error_of_mean(holds - placed[:, None], True), _OFF_AXIS * beside)
    return np.where(is_placed, placed, probability), np.where(is_placed, its_error, error)


def draws_of(
    posterior: Posterior, row: int, count: int, parts: list[slice]
) -> Iterator[xr.Dataset]:
    """From each part of one trial's sample, draws that are systematically chosen and shuffled."""
    batch, trial = posterior.batch, posterior.points.trials[row]
    variables = batch.problem.variables(trial, posterior.points.values[row].T)
    order = (rng := batch.generator(trial)).permutation(count)
    for part in parts:
        picked = part.start + systematic(posterior.weights[row, part], count, rng.random())[order]
        a0 = partial(posterior.marginalized.draw, row, picked, rng)
        yield batch.problem.dataset([values.take(picked, 0) for values in variables], a0)
