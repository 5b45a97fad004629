"""Apply the rule to a weighted sample, and say how many more points it needs."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pymc_npp.analysis.claims import Claim
from pymc_npp.design.plan.rules import Decide, Rule, as_bool
from pymc_npp.design.posterior.importance import Posterior
from pymc_npp.design.posterior.records import DOUBTFUL_ERRORS, FIELDS, STOPS, Record

PARTS = 4  # of a sample, on each of which a rule that is a function is tried
_USUAL_DRAWS = 4000
_OFF_AXIS = 0.2  # of the weight of one point: the error in placing a turn between two
ESTIMATE_ERROR = 0.03  # in posterior sds
# A decision in doubt is pursued until its probability has this error, or this share of the tail.
_PROBABILITY_ERROR, _TAIL_SHARE = 0.0016, 0.07


@dataclass(frozen=True)
class Judge:
    rule: Rule = field(compare=False)
    stage: int
    interval: float
    draws: int
    threshold: float | None = None  # where precision is spent, in place of the rule's
    settles_ties: bool = False  # whether doubt is pursued to the end, since many trials share it

    @property
    def has_function(self) -> bool:
        return any(self.rule.functions(self.stage))

    def __call__(self, posterior: Posterior, rng: np.random.Generator) -> tuple[Record, float]:
        """Return the record, and the factor by which the sample falls short. At most 1 will do."""
        record = dict.fromkeys(FIELDS, np.nan)
        record["route"], shortfall = posterior.points.route, 0.0
        if posterior.points.quantity is not None:
            shortfall = (self._summarize(posterior, record) / ESTIMATE_ERROR) ** 2
        win, loss = self.rule.bounds(self.stage)
        probability, error = record["probability"], record["error"]
        record["success"] = win is not None and probability >= win
        record["futility"] = loss is not None and probability < loss
        for bound in (win if self.threshold is None else self.threshold, loss):
            if bound is not None and abs(probability - bound) < DOUBTFUL_ERRORS * error:
                enough = min(_PROBABILITY_ERROR, _TAIL_SHARE * min(bound, 1 - bound) + 1e-6)
                shortfall = max(
                    shortfall, 4 if self.settles_ties else min((error / enough) ** 2, 4)
                )
        shortfall *= self.draws / _USUAL_DRAWS if not self.settles_ties else 1
        if self.has_function and (shortfall <= 1 or posterior.ess >= self.draws / 2):
            shortfall = max(shortfall, self._call_functions(posterior, record, rng))
        elif self.has_function:
            record["success"] = np.nan
        return record, shortfall

    def _summarize(self, posterior: Posterior, record: Record) -> float:
        """Return the error of the estimate, in sds."""
        quantity, weights = posterior.points.quantity, posterior.weights
        assert quantity is not None
        # Far out a quantity can overflow, where it has no weight.
        values = np.where(weights > 1e-30, quantity, 0)
        record["estimate"] = mean = weights @ values
        if not np.isfinite(mean):
            raise ValueError("The quantity is NaN or infinite at some posterior draws.")
        record["sd"] = sd = np.sqrt(weights @ (values - mean) ** 2)
        levels = 0.5 + np.array([-0.5, 0.5]) * self.interval
        record["lower"], record["upper"] = posterior.quantiles(levels)
        if self.rule.claim is not None:
            record["probability"], record["error"] = _probability(posterior, self.rule.claim)
        return posterior.error(values - mean) / (sd + 1e-300)

    def _call_functions(
        self, posterior: Posterior, record: Record, rng: np.random.Generator
    ) -> float:
        """A function shows no margin. It is in doubt if parts of the sample, alone, disagree."""
        size, is_full = len(posterior.weights), posterior.ess >= self.draws / 2
        parts = [slice(k * size // PARTS, (k + 1) * size // PARTS) for k in range(PARTS)]
        count = max(self.draws, size if self.settles_ties else 0)
        # A full sample decides. Short of that, its parts do, if they agree.
        datasets = [draws_of(posterior, count, rng)] if is_full else []
        if self.settles_ties or not is_full:
            datasets += [draws_of(posterior, count, rng, part) for part in parts]
        in_doubt = False
        for stop, function in zip(STOPS, self.rule.functions(self.stage), strict=True):
            if function is not None:
                decisions = _decisions(function, datasets)
                record[stop], in_doubt = decisions[0], in_doubt or len(set(decisions)) > 1
        if in_doubt:
            record["error"] = 1
            record["success"] = record["success"] if is_full else np.nan
        return max(1.1 * self.draws / 2 / posterior.ess, 4 * is_full) if in_doubt else 0


def _probability(posterior: Posterior, claim: Claim) -> tuple[float, float]:
    """Return it with its error."""
    points, weights = posterior.points, posterior.weights
    assert points.quantity is not None
    holds = claim.holds(points.quantity)
    probability = min(float(weights @ holds), 1.0)
    if not 1 < np.count_nonzero(holds) < len(holds) - 1:
        # The outermost points say little of the tail that they stand for.
        unseen = weights[points.order[[1, -2]]].max() / 2
        return probability, max(float(unseen), posterior.error(holds - probability))
    turns = np.flatnonzero(holds[1:] != holds[:-1])
    # If the claim turns once along the first axis, few points place that turn well.
    if len(turns) == 1 and points.runs == 1 and claim.bound is not None:
        below = posterior.chance_below(claim.bound)
        if below is not None:
            probability = below if holds[points.order[0]] else 1 - below
            error = posterior.error(holds - probability, is_placed=True)
            return probability, float(
                np.hypot(error, _OFF_AXIS * weights[turns[0] : turns[0] + 2].max())
            )
    return probability, posterior.error(holds - probability)


def _decisions(function: Decide, datasets: list[xr.Dataset]) -> list[bool]:
    return [as_bool(function(dataset)) for dataset in datasets]


def draws_of(
    posterior: Posterior, count: int, rng: np.random.Generator, part: slice = slice(None)
) -> xr.Dataset:
    picked = posterior.resample(count, rng, part)
    variables = [values[picked] for values in posterior.points.variables]
    return posterior.points.problem.dataset(
        variables, lambda: posterior.marginalized.draw(picked, rng)
    )
