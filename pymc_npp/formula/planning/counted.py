"""A binary trial with no covariates, as its counts: each arm's events between two analyses."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from pymc_npp.basics.types import Array
from pymc_npp.formula.families.courses import OUTCOME, PRESENT
from pymc_npp.formula.plan import Planned

_NODES = 4000  # over which the date of an analysis is averaged


@dataclass(frozen=True, eq=False)
class BinaryCounts:
    plan: Planned
    arms: Array  # of the patients, in the order of their entry
    analysed: list[int]  # the patients of each analysis
    covariates: dict[str, Array]  # their pm.Data
    risks_by_arm: Callable[[Mapping[str, Array]], Array]

    @cached_property
    def _cells(self) -> tuple[Array, Array, Array]:
        """The stage, the arm and the patients of each count."""
        stages = np.searchsorted(self.analysed, np.arange(len(self.arms)), side="right")
        cells, sizes = np.unique([stages, self.arms], axis=1, return_counts=True)
        return cells[0], cells[1], sizes

    @property
    def sizes(self) -> Array:
        return self._cells[2]

    def risks(self, truth: Mapping[str, Array]) -> Array:
        return np.asarray(self.risks_by_arm(truth)[self._cells[1]])

    @cached_property
    def _by_arm(self) -> list[Array]:
        """The patients of each arm that has any."""
        return [np.flatnonzero(self.arms == arm) for arm in np.unique(self.arms)]

    def totals(self, counts: Array, stage: int) -> Array:
        stages, arms, _ = self._cells
        return np.asarray(
            counts @ (np.equal.outer(arms, np.unique(arms)) & (stages <= stage)[:, None])
        )

    def data(self, counts: Array, stage: int) -> dict[str, Array]:
        """Each arm's events go to its first patients, so equal totals give equal data."""
        outcomes = np.zeros(len(self.arms))
        for patients, events in zip(self._by_arm, self.totals(counts, stage), strict=True):
            outcomes[patients[:events]] = 1
        present = np.arange(len(self.arms)) < self.analysed[stage]
        return self.covariates | {OUTCOME: outcomes, PRESENT: 1.0 * present}

    def tallies(self, counts: Array, stage: int) -> dict[str, Array | float]:
        plan, analysed = self.plan, self.analysed[stage]
        events = self.totals(counts, stage).sum(axis=-1)
        if plan.accrual is None:
            return {"size": analysed, "events": events}
        # The last patient of the analysis enters at an order statistic of uniform draws.
        levels = (np.arange(_NODES) + 0.5) / _NODES
        share = stats.beta.ppf(levels, analysed, plan.size - analysed + 1)
        times, entered = plan.accrual[0], plan.accrual[1] / plan.size
        date = np.interp(share, entered, times) + (plan.follow_up or 0)
        meanwhile = (np.interp(date, times, entered) - share) / (1 - share)
        size = analysed + (plan.size - analysed) * meanwhile.mean()
        return {"size": size, "events": events, "duration": date.mean()}


def as_totals(
    arms: Array, covariates: dict[str, Array], data: Mapping[str, Array]
) -> dict[str, Array]:
    """Two rows for each arm, one for each outcome, which are present as often as it was seen."""
    rows = 2 * (arms.max() + 1)
    present = np.bincount(2 * arms + data[OUTCOME].astype(int), data[PRESENT], rows)
    return covariates | {OUTCOME: np.arange(rows) % 2.0, PRESENT: present}
