"""Compare two values of one figure, and judge a table of such rows as a whole."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_npp.analysis.crosscheck.nuts import Run
from pymc_npp.basics.types import Array

_BATCHES = 10  # of each chain
_FALSE_ALARMS = 0.002  # for the whole table, which leaves room for errors that are not normal
_POWER = 0.9  # the chance that a row fails, if it is off by its detectable size
_DRAWS = 1000  # of each chain
_MORE_DRAWS = 4000
_CHAINS = 4
_DRAWS_FOR_A_CONTROL = 40  # with fewer, fitting the control variates would add noise


class Figure(NamedTuple):
    value: float
    error: float


class Row(NamedTuple):
    check: str
    ours: Figure
    theirs: Figure
    doubt: str = ""


def mean_of(values: Array) -> Figure:
    """The mean of (chain, draw) values, with the error by batch means."""
    means = values.reshape(len(values) * _BATCHES, -1).mean(axis=1)
    return Figure(float(means.mean()), float(means.std(ddof=1) / np.sqrt(len(means))))


def chance_of(flags: Array, expected: float) -> Figure:
    """A rare event may not occur at all, so the error is at least that of a count."""
    found = mean_of(flags.astype(float))
    least = np.sqrt(2 * max(expected * (1 - expected), 0) / flags.size) + 1 / flags.size
    return Figure(found.value, max(found.error, float(least)))


def precise_mean_of(values: Array, run: Run) -> Figure:
    """The mean, with the zero-variance control variates of Mira, Solgi and Imparato (2013).

    Under any density p, ``grad log p`` and ``x * grad log p + 1`` have mean 0.
    """
    gradients = run.gradients.reshape(values.size, -1)
    points = run.points.reshape(gradients.shape)
    products = (points - np.median(points, axis=0)) * gradients + 1
    controls = np.hstack([gradients, products])
    if controls.shape[1] > values.size / _DRAWS_FOR_A_CONTROL:
        controls = products.sum(axis=1, keepdims=True)
    if not (np.isfinite(controls).all() and np.isfinite(values).all()):
        return mean_of(values)
    controls /= controls.std(axis=0) + 1e-300
    slopes = np.linalg.lstsq(controls - controls.mean(axis=0), values.ravel() - values.mean())[0]
    return mean_of(values - (controls @ slopes).reshape(values.shape))


def confirmed(rows_from: Callable[[int], Sequence[Row]]) -> pd.DataFrame:
    """`rows_from` takes the draws of each chain. A failure must survive longer chains.

    Short ones can miss a rare excursion, and then understate their own error.
    """
    table = judged(rows_from(_DRAWS))
    return judged(rows_from(_MORE_DRAWS)) if (table["verdict"] == "fail").any() else table


def judged(rows: Sequence[Row]) -> pd.DataFrame:
    """Bonferroni's bound keeps false alarms rare however many rows there are."""
    limit = stats.t.isf(_FALSE_ALARMS / 2 / len(rows), _CHAINS * _BATCHES - 1)

    def entry(row: Row) -> dict[str, float | str]:
        error = np.hypot(row.ours.error, row.theirs.error)
        gap = row.ours.value - row.theirs.value
        doubt = row.doubt
        if not doubt and not np.isfinite(gap + error):
            doubt = "a value is not finite"
        if doubt:
            verdict = "inconclusive"
        elif abs(gap) <= limit * error + 1e-9 * abs(row.ours.value):
            verdict = "pass"
        else:
            verdict = "fail"
        return {
            "value": row.ours.value,
            "by_pymc": row.theirs.value,
            "mcse": error,
            "detectable": np.nan if doubt else (limit + stats.norm.ppf(_POWER)) * error,
            "verdict": verdict,
            "note": doubt,
        }

    return pd.DataFrame(map(entry, rows), pd.Index([row.check for row in rows], name="check"))
