"""What is asked of a posterior: a quantity, and perhaps a claim about it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymc_npp.analysis.claims import Claim, ClaimLike, CriteriaLike, read_claim, read_criteria
from pymc_npp.analysis.point_estimate import is_ratio
from pymc_npp.analysis.quantity import Quantity, QuantityLike, read_quantity
from pymc_npp.analysis.study import Study
from pymc_npp.analysis.weighted import WeightedSummary, probability_column
from pymc_npp.basics.arguments import number_between
from pymc_npp.basics.types import Array, Model
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.results.analysis import StatedCriterion

USUAL_THRESHOLD = 0.95


@dataclass(frozen=True, eq=False)
class Question:
    quantity: Quantity
    claims: list[Claim]  # which must all reach their thresholds
    thresholds: list[float]  # there is one even with no claim
    interval: float
    is_ratio: bool = False

    @property
    def claim(self) -> Claim | None:
        return self.claims[0] if self.claims else None

    @property
    def criteria(self) -> tuple[StatedCriterion, ...]:
        return tuple(
            StatedCriterion(claim.text, self.thresholds[k], probability_column(k))
            for k, claim in enumerate(self.claims)
        )

    def summary(self, study: Study, draws: WeightedDraws) -> WeightedSummary:
        """A quantity that averages over patients is costly, so its values are kept."""
        points, values = study.evaluated.get(self, (draws.points[:0], np.empty(0)))
        if not np.array_equal(points, draws.points[: len(points)]):
            values = values[:0]  # the pool was replaced, and not just extended
        if len(values) < len(draws.points):
            evaluate = study.evaluator(self.quantity.graphs)
            values = np.r_[values, self.quantity.values(evaluate(draws.points[len(values) :]))]
        study.evaluated[self] = draws.points, values
        return self.summary_of(values)

    def summary_of(self, values: Array) -> WeightedSummary:
        holds = [claim.holds(values) for claim in self.claims]
        return WeightedSummary(values, holds, self.interval, np.isfinite(self.quantity.cut_off))


def read_question(
    model: Model,
    borrowing: Borrowing,
    quantity: QuantityLike,
    claim: ClaimLike | CriteriaLike | None,
    threshold: float,
    interval: float,
) -> Question:
    found = read_quantity(model, quantity, without=borrowing.discount_variables)
    space = borrowing.prior_over([borrowing.current, *found.graphs]).space
    # A faulty quantity raises here, before any sampling.
    near_start = space.start + np.linspace(-0.1, 0.1, 8)[:, None]
    found.values(space.evaluator(found.graphs)(near_start))
    claims, thresholds = _read_claims(claim, threshold, found.name)
    if np.isfinite(found.cut_off) and any(
        c.bound is None or c.bound > found.cut_off for c in claims
    ):
        raise ValueError(
            f"{found.name} is known only up to {found.cut_off:g}, where its follow-up ends. Give a "
            "claim that compares it with a time up to that, or ask for the survival at a horizon."
        )
    interval = number_between("interval", interval, 0, 1)
    return Question(found, claims, thresholds, interval, is_ratio(model, found))


def _read_claims(
    given: ClaimLike | CriteriaLike | None, threshold: float, quantity: str
) -> tuple[list[Claim], list[float]]:
    if not isinstance(given, Mapping):
        claim = read_claim(given, quantity)
        return [claim] if claim else [], [number_between("threshold", threshold, 0, 1)]
    if threshold != USUAL_THRESHOLD:
        raise ValueError("A dict gives each claim its own threshold. Leave out threshold=.")
    criteria = read_criteria(given, quantity)
    thresholds = [number_between("A threshold", each.thresholds[0], 0, 1) for each in criteria]
    return [each.claim for each in criteria], thresholds
