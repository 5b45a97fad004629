"""What is asked of a posterior: a quantity, and perhaps a claim about it."""

from dataclasses import dataclass

import numpy as np

from pymc_npp.analysis.claims import Claim, ClaimLike, read_claim
from pymc_npp.analysis.point_estimate import is_ratio
from pymc_npp.analysis.quantity import Quantity, QuantityLike, read_quantity
from pymc_npp.analysis.study import Study
from pymc_npp.analysis.weighted import WeightedSummary
from pymc_npp.basics.arguments import number_between
from pymc_npp.basics.types import Array, Model
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.normalizer.reweight.draws import WeightedDraws


@dataclass(frozen=True, eq=False)
class Question:
    quantity: Quantity
    claim: Claim | None
    threshold: float
    interval: float
    is_ratio: bool = False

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
        holds = None if self.claim is None else self.claim.holds(values)
        return WeightedSummary(values, holds, self.interval)


def read_question(
    model: Model,
    borrowing: Borrowing,
    quantity: QuantityLike,
    claim: ClaimLike | None,
    threshold: float,
    interval: float,
) -> Question:
    found = read_quantity(model, quantity, without=borrowing.discount_variables)
    space = borrowing.prior_over([borrowing.current, *found.graphs]).space
    # A faulty quantity raises here, before any sampling.
    near_start = space.start + np.linspace(-0.1, 0.1, 8)[:, None]
    found.values(space.evaluator(found.graphs)(near_start))
    return Question(
        found,
        read_claim(claim, found.name),
        number_between("threshold", threshold, 0, 1),
        number_between("interval", interval, 0, 1),
        is_ratio(model, found),
    )
