"""Where the default prior of each coefficient is centred, and in what unit. All is on arrays.

The intercept's prior is about the level at the mean age, and not at age 0. In the same way, each
term is taken apart from the lower terms that it is made of.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.formula.language.matrix import Term, dependent_columns
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.trial import TrialData

# The history stands for the trial's covariates unless it is so many of their sds away, or wide.
_UNLIKE = 3.0


class Centred(NamedTuple):
    slopes: dict[str, Array]  # of its regression on each lower term
    units: Array  # of what is left: two sds, or the step of a factor


class Centring:
    def __init__(self, trial: TrialData, terms: Mapping[str, Term]) -> None:
        """`terms` are by the keys of their parameters, with the intercept first."""
        self._trial, self._terms = trial, terms
        keys = list(terms)
        self.lower = {
            key: [other for other in keys[:position] if self._is_lower(other, key)]
            for position, key in enumerate(keys)
        }
        self.of = cache(self._centred)

    def _is_lower(self, other: str, key: str) -> bool:
        treatment, visit = self._trial.request.treatment, self._trial.request.visit
        low = self._terms[other].columns
        high = self._terms[key].columns
        # The controls' terms stay apart from the treatment's, so a history of controls needs none.
        if (treatment in low) != (treatment in high):
            return False
        # An effect at each visit lies below all that modifies the effect.
        return low <= high or (other == "effect" and low - {visit} <= high)

    def higher(self, key: str) -> list[str]:
        return [other for other, lower in self.lower.items() if key in lower]

    def _centred(self, key: str) -> Centred:
        lower = [self._terms[other] for other in self.lower[key]]
        below = np.array([column for term in lower for column in term.at], dtype=int)
        rows = self._rows(below, self._terms[key].at)
        if self._trial.request.treatment in self._terms[key].columns:
            # A control has 0 in all of these, and there may be none among the rows.
            rows = np.vstack([rows, np.zeros(rows.shape[1])])
        base = rows[:, : len(below)]
        own = rows[:, len(below) :]
        sizes = np.linalg.norm(base, axis=0)
        slopes = np.linalg.lstsq(base / sizes, own)[0] / sizes[:, None]
        residuals = own - base @ slopes
        if lower:
            residuals = residuals[base.any(axis=1)]
        units = np.where(_are_steps(own), np.ptp(own, axis=0), 2 * residuals.std(axis=0))
        by_term = np.split(slopes, np.cumsum([len(term.at) for term in lower]))
        return Centred(dict(zip(self.lower[key], by_term, strict=False)), units)

    def _rows(self, below: Array, own: Array) -> Array:
        """The history's wherever it can stand for the trial, so that a protocol can state them."""
        matrix = self._trial.design.matrix[:, np.r_[below, own]]
        is_old = (self._trial.rows["study"] != CURRENT).to_numpy()
        new = matrix[~is_old]
        old = matrix[is_old]
        if not len(old) or dependent_columns(old):
            return matrix
        is_unlike = self._trial.request.is_vague and _are_unlike(new, old)
        return new if is_unlike and not dependent_columns(new) else old


def _are_steps(columns: Array) -> Array:
    return np.array([len(np.unique(column)) == 2 for column in columns.T])


def _are_unlike(new: Array, old: Array) -> bool:
    reach = _UNLIKE * new.std(axis=0)
    is_far = (abs(new.mean(axis=0) - old.mean(axis=0)) > reach) | (old.std(axis=0) > reach)
    return bool((is_far & ~_are_steps(np.vstack([new, old])) & (np.ptp(new, axis=0) > 0)).any())
