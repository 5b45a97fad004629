"""The test of proportional hazards of Grambsch and Therneau (1994), on arrays.

It fits Cox's model, with Efron's rule for ties, and then takes the score test that coefficients
change along a function of time. That is 1 less the Kaplan-Meier curve, as in R's cox.zph.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from pymc_npp.basics.types import Array

_LEAST_INFORMATION = 1e-3  # for a column with an sd of 1; with less, its coefficient has run off


class TimedRows(NamedTuple):
    times: Array
    events: Array  # flags
    matrix: Array
    offset: Array
    strata: Array


def trend_statistics(rows: TimedRows, groups: Sequence[Array]) -> list[float] | None:
    """A chi-square for each group of columns, with a degree of freedom for each of those.

    None if Cox's model has no finite estimate.
    """
    matrix = (rows.matrix - rows.matrix.mean(axis=0)) / rows.matrix.std(axis=0)
    rows = rows._replace(matrix=matrix, offset=rows.offset - rows.offset.mean())
    ones = np.ones(len(matrix))

    def falling(beta: Array) -> tuple[float, Array]:
        height, score, _ = _sums(rows, beta, ones)
        return -height, -score

    def information(beta: Array) -> Array:
        return _sums(rows, beta, ones)[2]

    start = np.zeros(matrix.shape[1])
    options = {"gtol": 1e-6}
    beta = optimize.minimize(
        falling, start, jac=True, hess=information, method="trust-exact", options=options
    ).x
    plain = information(beta)
    if np.linalg.eigvalsh(plain)[0] < _LEAST_INFORMATION:
        return None
    trend = _trend(rows)
    _, score, mixed = _sums(rows, beta, trend)
    # What is left of the information on the trends, once the coefficients are estimated too.
    left = _sums(rows, beta, trend**2)[2] - mixed @ np.linalg.solve(plain, mixed)
    return [float(score[at] @ np.linalg.pinv(left[np.ix_(at, at)]) @ score[at]) for at in groups]


def _trend(rows: TimedRows) -> Array:
    """1 less the pooled Kaplan-Meier curve just before each row's time, centred on the events."""
    distinct, position = np.unique(rows.times, return_inverse=True)
    at_risk = np.bincount(position)[::-1].cumsum()[::-1]
    curve = np.cumprod(1 - np.bincount(position, rows.events, len(distinct)) / at_risk)
    trend = 1 - np.r_[1, curve][position]
    return np.asarray(trend - trend[rows.events].mean())


def _sums(rows: TimedRows, beta: Array, weights: Array) -> tuple[float, Array, Array]:
    """The partial log likelihood, score and information, with each event's part weighted."""
    width = len(beta)
    height, score, information = 0.0, np.zeros(width), np.zeros((width, width))
    for own in _by_stratum(rows):
        x, times, is_event = rows.matrix[own], rows.times[own], rows.events[own]
        eta = x @ beta + rows.offset[own]
        risks = np.exp(eta - eta.max())
        terms = risks[:, None] * np.column_stack([np.ones(len(x)), x])
        events = np.flatnonzero(is_event)
        _, first, tie, ties = np.unique(times[events], True, True, True)
        # Of tied events, the k-th of d has k / d of them all out of its risk set.
        gone = (np.arange(len(events)) - first[tie]) / ties[tie]
        later = terms[::-1].cumsum(axis=0)[::-1][np.searchsorted(times, times[events])]
        sums = later - gone[:, None] * np.add.reduceat(terms[events], first)[tie]
        totals, means = sums[:, 0], sums[:, 1:] / sums[:, :1]
        counted = weights[own][events]
        height += counted @ (eta[events] - eta.max() - np.log(totals))
        score += counted @ (x[events] - means)
        # Each row's part in the second moments of all the risk sets that it is in.
        reached = np.searchsorted(times[events], times, side="right")
        parts = np.r_[0, np.cumsum(counted / totals)][reached]
        parts[events] -= np.add.reduceat(counted * gone / totals, first)[tie]
        information += (x.T * (risks * parts)) @ x - (means.T * counted) @ means
    return height, score, information


def _by_stratum(rows: TimedRows) -> Iterator[Array]:
    """The rows of each one that has events, in the order of their times."""
    order = np.argsort(rows.times, kind="stable")
    for stratum in np.unique(rows.strata[rows.events]):
        yield order[rows.strata[order] == stratum]
