"""Propensity scores, and the weights that follow from them, on arrays."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_npp.basics.types import Array

_MOST_STEPS = 200
# Where the groups can be told apart for certain, the log odds run off beyond this.
_CERTAIN = 14.0
_STRATA, _MOST_DISCRETE = 5, 10
FEWEST_OLD = 10  # a stratum with fewer historical patients borrows none, as in psrwe


class Scores(NamedTuple):
    """Log odds of being in the current trial."""

    current: Array
    old: Array
    pulls: Array  # of each covariate: its coefficient, for one sd

    @property
    def unmatched(self) -> tuple[Array, Array]:
        """Flags for the current and the old rows that the other group has nothing like."""
        return self.current > _CERTAIN, self.old < -_CERTAIN


def propensity(current: Array, old: Array) -> Scores:
    """Maximum likelihood, by Newton's method. It follows a separated fit toward its limit."""
    covariates = np.vstack([current, old])
    is_current = np.arange(len(current) + len(old)) < len(current)
    covariates = (covariates - covariates.mean(axis=0)) / (covariates.std(axis=0) + 1e-300)
    matrix = np.column_stack([np.ones(len(covariates)), covariates])
    signs = np.where(is_current, 1.0, -1.0)
    beta = np.zeros(matrix.shape[1])

    def height(beta: Array) -> float:
        return float(special.log_expit(signs * (matrix @ beta)).sum())

    for _ in range(_MOST_STEPS):
        wrong = special.expit(-signs * (matrix @ beta))
        before = height(beta)
        hessian = (matrix.T * (wrong * (1 - wrong))) @ matrix
        step = np.linalg.lstsq(hessian, matrix.T @ (signs * wrong), rcond=1e-14)[0]
        while height(beta + step) < before:
            step /= 2
        beta += step
        if height(beta) - before < 1e-9:
            break
    # Rounded, so that like patients tie.
    scores = (matrix @ beta).round(9)
    return Scores(scores[is_current], scores[~is_current], beta[1:])


def odds_weights(scores: Scores) -> Array:
    """They sum to their effective size."""
    odds = np.exp(scores.old - scores.old.max()) * ~scores.unmatched[1]
    return np.asarray(odds * odds.sum() / (odds @ odds))


def stratum_weights(scores: Scores, total: float) -> tuple[Array, pd.DataFrame]:
    """The method of Wang et al. (2019). Ties among the scores may leave fewer than five strata."""
    current = special.expit(scores.current)
    old = special.expit(scores.old)
    tops = np.unique(np.quantile(current, np.arange(1, _STRATA + 1) / _STRATA))
    tops = tops[np.unique(np.searchsorted(tops, current))]
    own = np.searchsorted(tops, current)
    theirs = np.searchsorted(tops, old)
    theirs[old < current.min()] = len(tops)
    table = pd.DataFrame(
        {
            "lower": np.r_[current.min(), tops[:-1]],
            "upper": tops,
            "current": np.bincount(own),
            "historical": np.bincount(theirs, minlength=len(tops) + 1)[:-1],
            "overlap": [_overlap(current[own == k], old[theirs == k]) for k in range(len(tops))],
        },
        index=pd.RangeIndex(1, len(tops) + 1, name="stratum"),
    )
    shares = table["overlap"] / (table["overlap"].sum() or 1)
    table["borrowed"] = np.minimum(total * shares, table["historical"])
    table["weight"] = table["borrowed"] / table["historical"].clip(lower=1)
    return np.r_[table["weight"], 0][theirs], table


def _overlap(current: Array, old: Array) -> float:
    """The area under both densities."""
    if len(current) < 2 or len(old) < FEWEST_OLD:
        return 0.0
    values = np.union1d(current, old)
    if len(values) <= _MOST_DISCRETE or not (np.ptp(current) and np.ptp(old)):
        counts = [
            np.bincount(values.searchsorted(x), minlength=len(values)) for x in (current, old)
        ]
        return float(np.minimum(counts[0] / len(current), counts[1] / len(old)).sum())
    grid = np.linspace(values[0] - np.ptp(values), values[-1] + np.ptp(values), 600)
    densities = [stats.gaussian_kde(each)(grid) for each in (current, old)]
    return float(np.minimum(*densities).sum() * (grid[1] - grid[0]))
