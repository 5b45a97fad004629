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

from pymc_npp.analysis.sample_size import slopes
from pymc_npp.basics.types import Array
from pymc_npp.model.reading.density import Density

UNIDENTIFIED = "no parameter is identified by both the source and the current data"
NO_MAXIMUM = "a likelihood has no maximum, as under separation"
TOO_FEW_ROWS = "with so many parameters for the patients, the test would not hold its level"

_MOST_PARAMETERS, _FEW_PARAMETERS = 45, 3
_STEP, _CURVATURES = 1e-4, (0.05, 1e4)  # in posterior sds
# So little of the prior leaves a mode where it is, and keeps one at the edge from running off.
_TRACE_OF_PRIOR, _NO_INFORMATION = 1e-6, 1e-3
# Overfitting may raise the statistic by so many of its sds, with Bartlett's correction or without.
_LARGEST_EXCESS = {True: 0.22, False: 0.1}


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
    curvature: Array  # there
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
            rows = np.vstack(
                [each for each, k in zip(scores, self.owners, strict=True) if k in sets]
            )
            return self._mode(np.array(sets), rows, point, spread, data)

        def test(source: int) -> Test | str:
            whole = mode(*range(1 + sources))
            if whole is not None and whole.rank < self.needed:
                return UNIDENTIFIED
            current, alone, pooled = mode(0), mode(source), mode(0, source)
            if current is None or alone is None or pooled is None:
                return NO_MAXIMUM
            if (df := current.rank + alone.rank - pooled.rank) < 1:
                return UNIDENTIFIED
            statistic = max(2 * (current.height + alone.height - pooled.height), 0.0)
            statistic = min(statistic, _score_at_an_edge([current, alone], pooled.top))
            rows = np.array([current.rows, alone.rows])
            sizes = np.where(np.isnan(self.patients[[0, source]]), rows, self.patients[[0, source]])
            excess = current.excess(sizes[0]) + alone.excess(sizes[1]) - pooled.excess(sizes.sum())
            # Totals and published estimates are not overfitted as rows are.
            corrects = self.is_regression and bool((self.patients[[0, source]] == rows).all())
            is_exact = pooled.is_quadratic or pooled.rank <= _FEW_PARAMETERS
            is_overfitted = df > _MOST_PARAMETERS or excess > _LARGEST_EXCESS[corrects] * np.sqrt(
                2 * df
            )
            if is_overfitted and not is_exact:
                return TOO_FEW_ROWS
            return Test(statistic / (1 + corrects * max(excess, 0) / df), df)

        return [test(1 + source) for source in range(sources)]

    def _mode(
        self, sets: Array, scores: Array, point: Array, spread: Array, data: Sequence[Array]
    ) -> _Mode | None:
        powers = np.zeros(1 + len(self.patients))
        powers[0], powers[1 + sets] = _TRACE_OF_PRIOR, 1

        def objective(z: Array) -> tuple[float, Array]:
            [terms], gradients = self.density.evaluate((point + spread * z)[None], powers, data)
            value = terms[powers > 0] @ powers[powers > 0]
            usable = np.isfinite(value) and np.isfinite(gradients).all()
            return (-value, -gradients[0] * spread) if usable else (1e300, 0 * z)

        def derivatives(at: Array) -> tuple[Array, Array]:
            steps = np.diag(_STEP * spread)
            gradients = self.density.evaluate(
                np.vstack([at, at + steps, at - steps]), powers, data
            )[1]
            ahead, behind = np.split(gradients[1:] * spread, 2)
            return gradients[0] * spread, (ahead - behind).T / (2 * _STEP)

        # The curvature at the start saves half the steps.
        sizes, axes = np.linalg.eigh(np.nan_to_num(derivatives(point)[1], posinf=0, neginf=0))
        inverse = axes / np.abs(sizes).clip(*_CURVATURES) @ axes.T
        options = {"hess_inv0": (inverse + inverse.T) / 2, "gtol": 1e-5}
        found = optimize.minimize(objective, 0 * point, jac=True, method="BFGS", options=options)
        top = point + spread * found.x
        [terms] = self.density.evaluate(top[None], None, data)[0]
        # A likelihood that rises without end is stopped only by the prior, or by rounding.
        if not abs(terms[0]) * _TRACE_OF_PRIOR < 0.05 or np.abs(found.jac).max() > 0.05:
            return None
        rank = _rank(scores / (np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300), 1e-5)
        curvature = derivatives(top)[1]
        if rank < scores.any(axis=0).sum():
            # One row can identify several parameters, as a multinomial does.
            rank = max(rank, _rank(curvature, 1e-3))
        further = derivatives(top + 3 * spread)[1]
        is_quadratic = np.allclose(curvature, further, 1e-4, 1e-4 * abs(curvature).max())
        height = float(terms[1 + sets].sum())
        return _Mode(height, rank, len(scores), is_quadratic, top, curvature, derivatives)


def _score_at_an_edge(apart: Sequence[_Mode], pooled: Array) -> float:
    """Infinite, unless a data set has far less information at its own maximum than when pooled."""
    statistic, is_edge = 0.0, False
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
