"""The likelihood-ratio test that a source and the current study share their parameters.

The statistic is ``2 * (max l_current + max l_source - max (l_current + l_source))``, with
Bartlett's (1937) correction for regressions. The prior plays no part. Where a maximum lies at an
edge, as with no events, it rejects too often, so Rao's score statistic caps it there.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, stats

from pymc_npp.analysis.scores import slopes, unit_rows
from pymc_npp.basics.types import Array
from pymc_npp.model.reading.density import Density

UNIDENTIFIED = "no parameter is identified by both the source and the current data"
NO_MAXIMUM = "a likelihood has no maximum, as under separation"
TOO_FEW_ROWS = "with so many parameters for the patients, the test would not hold its level"

_MOST_PARAMETERS = 45  # that one test compares
_FEW_PARAMETERS = 3  # so few are never overfitted
_STEP = 1e-4  # in posterior sds
_CURVATURES = (0.05, 1e4)  # the range of those that a search starts with, in the same units
# So little of the prior leaves a mode where it is, and keeps one at the edge from running off.
_TRACE_OF_PRIOR = 1e-6
_NO_INFORMATION = 1e-3  # at a data set's own maximum, as a share of that at the pooled one
# Overfitting may raise the statistic by so many of its sds, with Bartlett's correction or without.
_LARGEST_EXCESS_CORRECTED = 0.22
_LARGEST_EXCESS = 0.1


class Test(NamedTuple):
    statistic: float
    df: float

    @property
    def p_value(self) -> float:
        return float(stats.chi2.sf(self.statistic, self.df))


def p_values(tests: Sequence[Test | str]) -> list[float]:
    if reasons := [test for test in tests if isinstance(test, str)]:
        raise ValueError(f"by_conflict has no p-value to go by: {reasons[0]}. Use another a0.")
    return [test.p_value for test in tests if not isinstance(test, str)]


class _Mode(NamedTuple):
    height: float
    rank: int  # the number of parameters that the data identify
    rows: int
    is_quadratic: bool
    top: Array
    curvature: Array  # at the top
    derivatives: Callable[[Array], tuple[Array, Array]]  # the slope and curvature at any point

    def excess(self, patients: float) -> float:
        """What a regression adds to the mean of twice the height, beyond its rank."""
        return 0.0 if self.is_quadratic else self.rank**2 / (2 * patients)


@dataclass(frozen=True)
class LikelihoodRatio:
    """Data set 0 is the current study, and the sources follow."""

    density: Density  # its terms are the prior, and then each data set
    rows: Callable[..., list[Array]]  # from points and data, the log likelihood by row of each term
    owners: Sequence[int]  # the data set of each of those terms
    patients: Array  # in each data set, or NaN
    is_regression: bool  # whether each current row is one number
    needed: int  # the parameters that the data must identify between them

    def tests(self, point: Array, spread: Array, data: Sequence[Array] = ()) -> list[Test | str]:
        """Test each source, or say why not. The search starts at a typical point."""
        sources = len(self.patients) - 1
        if self.needed > 10 * _MOST_PARAMETERS:
            return [UNIDENTIFIED] * sources
        # A little aside, since at its own mode a row's score is 0, as if it said nothing.
        aside = point + spread * np.cos(1 + np.arange(len(point))) / 2
        scores = slopes(lambda points: self.rows(points, *data), aside, spread)

        @cache
        def mode(*sets: int) -> _Mode | None:
            owned = [rows for rows, owner in zip(scores, self.owners, strict=True) if owner in sets]
            return self._mode(np.array(sets), np.vstack(owned), point, spread, data)

        def test(source: int) -> Test | str:
            whole = mode(*range(1 + sources))
            if whole is not None and whole.rank < self.needed:
                return UNIDENTIFIED
            current, alone, pooled = mode(0), mode(source), mode(0, source)
            if current is None or alone is None or pooled is None:
                return NO_MAXIMUM
            return self._test(source, current, alone, pooled)

        return [test(1 + source) for source in range(sources)]

    def _test(self, source: int, current: _Mode, alone: _Mode, pooled: _Mode) -> Test | str:
        df = current.rank + alone.rank - pooled.rank
        if df < 1:
            return UNIDENTIFIED
        statistic = max(2 * (current.height + alone.height - pooled.height), 0.0)
        statistic = min(statistic, _score_at_an_edge([current, alone], pooled.top))
        patients = self.patients[[0, source]]
        rows = np.array([current.rows, alone.rows], dtype=float)
        if alone.rows == 1 and np.isnan(patients[1]) and alone.rank > _FEW_PARAMETERS:
            # One number for a study, as an earlier posterior is. Its curvature tells its size.
            share = abs(np.trace(alone.curvature) / np.trace(current.curvature))
            patients[1] = rows[1] = share * (rows[0] if np.isnan(patients[0]) else patients[0])
        sizes = np.where(np.isnan(patients), rows, patients)
        excess = current.excess(sizes[0]) + alone.excess(sizes[1]) - pooled.excess(sizes.sum())
        # Totals and published estimates are not overfitted as rows are.
        corrects = self.is_regression and (patients == rows).all()
        allowed_sds = _LARGEST_EXCESS_CORRECTED if corrects else _LARGEST_EXCESS
        is_overfitted = df > _MOST_PARAMETERS or excess > allowed_sds * np.sqrt(2 * df)
        is_exact = pooled.is_quadratic or pooled.rank <= _FEW_PARAMETERS
        if is_overfitted and not is_exact:
            return TOO_FEW_ROWS
        if corrects:
            statistic /= 1 + max(excess, 0) / df
        return Test(statistic, df)

    def _mode(
        self, sets: Array, scores: Array, point: Array, spread: Array, data: Sequence[Array]
    ) -> _Mode | None:
        """Maximize the likelihood of some data sets together. None if it has no maximum."""
        powers = np.zeros(1 + len(self.patients))
        powers[0] = _TRACE_OF_PRIOR
        powers[1 + sets] = 1

        def objective(z: Array) -> tuple[float, Array]:
            [terms], gradients = self.density.evaluate((point + spread * z)[None], powers, data)
            value = terms[powers > 0] @ powers[powers > 0]
            usable = np.isfinite(value) and np.isfinite(gradients).all()
            return (-value, -gradients[0] * spread) if usable else (1e300, np.zeros_like(z))

        def derivatives(at: Array) -> tuple[Array, Array]:
            steps = np.diag(_STEP * spread)
            points = np.vstack([at, at + steps, at - steps])
            _, gradients = self.density.evaluate(points, powers, data)
            ahead, behind = np.split(gradients[1:] * spread, 2)
            return gradients[0] * spread, (ahead - behind).T / (2 * _STEP)

        # The curvature at the start saves half the steps.
        sizes, axes = np.linalg.eigh(np.nan_to_num(derivatives(point)[1], posinf=0, neginf=0))
        inverse = axes / np.abs(sizes).clip(*_CURVATURES) @ axes.T
        options = {"hess_inv0": (inverse + inverse.T) / 2, "gtol": 1e-5}
        found = optimize.minimize(
            objective, np.zeros_like(point), jac=True, method="BFGS", options=options
        )
        top = point + spread * found.x
        [terms], _ = self.density.evaluate(top[None], None, data)
        # A likelihood that rises without end is stopped only by the prior, or by rounding.
        prior_is_slight = abs(terms[0]) * _TRACE_OF_PRIOR < 0.05
        still_rises = np.abs(found.jac).max() > 0.05
        if still_rises or not prior_is_slight:
            return None
        rank = _rank(unit_rows(scores), 1e-5)
        curvature = derivatives(top)[1]
        if rank < scores.any(axis=0).sum():
            # One row can identify several parameters, as a multinomial does.
            rank = max(rank, _rank(curvature, 1e-3))
        further = derivatives(top + 3 * spread)[1]
        is_quadratic = np.allclose(curvature, further, rtol=1e-4, atol=1e-4 * abs(curvature).max())
        height = float(terms[1 + sets].sum())
        return _Mode(height, rank, len(scores), is_quadratic, top, curvature, derivatives)


def _score_at_an_edge(apart: Sequence[_Mode], pooled: Array) -> float:
    """Rao's statistic if a maximum lies at an edge, and otherwise infinity.

    At an edge, a data set has far less information than it has at the pooled maximum.
    """
    statistic = 0.0
    is_edge = False
    for mode in apart:
        slope, curvature = mode.derivatives(pooled)
        sizes, axes = np.linalg.eigh(np.nan_to_num(-curvature))
        known = sizes > 1e-4 * sizes.max()
        whitener = axes[:, known] / np.sqrt(sizes[known])
        own = np.nan_to_num(-mode.curvature)
        is_edge |= bool((np.linalg.eigvalsh(whitener.T @ own @ whitener) < _NO_INFORMATION).any())
        statistic += np.sum((slope @ whitener) ** 2)
    return statistic if is_edge and np.isfinite(statistic) else np.inf


def _rank(matrix: Array, least: float) -> int:
    return int((linalg.svdvals(matrix) > least).sum()) if np.isfinite(matrix).all() else 0
