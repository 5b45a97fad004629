"""Which coefficients each history bears on, whether it is patients or a published summary."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.summaries.population import Population
from pymc_npp.formula.trial import TrialData


class HistoryRows(NamedTuple):
    """Rows of the design matrix: each old patient's, and then the mean of each summary's."""

    matrix: Array
    study: Array
    arm: Array
    patients: Array  # how many each stands for in the history's level
    is_published: Array

    @classmethod
    def of(cls, trial: TrialData, populations: Sequence[Population]) -> "HistoryRows":
        is_old = (trial.rows["study"] != CURRENT).to_numpy()
        rows = trial.rows[is_old]
        means = [each.shares @ each.matrix for each in populations]
        # A table of rates need not say how many patients it has.
        sizes = [
            np.nan_to_num(p.summary.n, nan=1) * p.summary.is_of_an_arm for p in trial.published
        ]
        return cls(
            np.vstack([trial.design.matrix[is_old], *means]),
            np.r_[rows["study"], [each.study for each in trial.published]].astype(int),
            np.r_[rows["arm"], [each.arm for each in trial.published]].astype(int),
            np.r_[rows["weight"] * rows.get("n", 1), sizes],
            np.arange(len(rows) + len(means)) >= len(rows),
        )

    def studies_with(self, columns: Array) -> list[int]:
        return np.unique(self.study[self.matrix[:, columns].any(axis=1)]).tolist()
