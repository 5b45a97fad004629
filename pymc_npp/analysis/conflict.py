"""Do the current data contradict a source?

Where the data identify every parameter, this is the likelihood-ratio test, in which the prior
plays no part. Otherwise, as with random effects, it is a Wald test on what the two studies
share, from each one's posterior with the prior divided out.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

from pymc_npp.analysis.sample_size import slopes
from pymc_npp.analysis.study import Study
from pymc_npp.common import Array
from pymc_npp.reading.variables import needed_parameters
from pymc_npp.reweight.draws import WeightedDraws
from pymc_npp.reweight.finite import InfiniteIntegralError

LEVEL = 0.05

# With more parameters, the likelihood ratio strays from chi-squared at the size of a trial.
_MOST_PARAMETERS = 40
# So little of the prior leaves a peak where it is, and keeps one at the edge from running off.
_TRACE_OF_PRIOR = 1e-6
# In units of the prior's precision: less is noise. A difference must be known to two prior sds.
_LEAST_INFORMATION, _LARGEST_VARIANCE = 0.05, 4.0


class _Test(NamedTuple):
    statistic: float
    df: float


class _Peak(NamedTuple):
    height: float
    rank: int  # the number of parameters that the data identify
    rows: int

    @property
    def excess(self) -> float:
        """What a regression adds to the mean of twice the height, beyond its rank."""
        return self.rank**2 / (2 * self.rows)


def check_conflict(study: Study) -> pd.DataFrame | None:
    """Test each source. A row is NaN if nothing can be compared, and None says that of all."""
    if not study.borrowing.has_current_data:
        return None
    tests = _likelihood_ratios(study)
    if None in tests:
        with contextlib.suppress(InfiniteIntegralError):
            tests = [found or other for found, other in zip(tests, _wald(study), strict=True)]
    if not any(tests):
        return None
    table = pd.DataFrame([test or _Test(np.nan, np.nan) for test in tests], dtype=float)
    table["p_value"] = stats.chi2.sf(table["statistic"], table["df"])
    return table.assign(conflict=table["p_value"] < LEVEL)


def _rank(matrix: Array, least: float) -> int:
    return int((linalg.svdvals(matrix) > least).sum()) if np.isfinite(matrix).all() else 0


def _likelihood_ratios(study: Study) -> list[_Test | None]:
    borrowing, space, density = study.borrowing, study.full_prior.space, study.density
    unknown: list[_Test | None] = [None] * study.sources
    if len(space.start) > _MOST_PARAMETERS:
        return unknown
    point, spread = study.typical
    graphs = [*borrowing.current_terms, *(term.log_likelihood for term in borrowing.terms)]
    scores = slopes(space.evaluator(graphs), point, spread)
    # Data set 0 is the current study, and the sources follow.
    owners = [0] * len(borrowing.current_terms) + [1 + t.info.source for t in borrowing.terms]

    def peak(sets: Sequence[int]) -> _Peak | None:
        powers = np.zeros(2 + study.sources)
        powers[0], powers[1 + np.array(sets)] = _TRACE_OF_PRIOR, 1
        at = density.at(powers)

        def objective(z: Array) -> tuple[float, Array]:
            value, gradient = at(point + spread * z)
            usable = np.isfinite(value) and np.isfinite(gradient).all()
            return (-value, -gradient * spread) if usable else (1e300, 0 * z)

        found = optimize.minimize(objective, 0 * point, jac=True, method="BFGS", tol=1e-5)
        top = point + spread * found.x
        [terms] = density.evaluate(top[None])[0]
        # A likelihood that rises without end is stopped only by the prior, or by rounding.
        if not abs(terms[0]) * _TRACE_OF_PRIOR < 0.05 or np.abs(found.jac).max() > 0.05:
            return None
        rows = np.vstack([each for each, k in zip(scores, owners, strict=True) if k in sets])
        rank = _rank(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300), 1e-5)
        if rank < rows.any(axis=0).sum():
            # One row can identify several parameters, as a multinomial does.
            [hessian] = slopes(lambda x: [np.asarray(density.evaluate(x, powers)[1])], top, spread)
            rank = max(rank, _rank(hessian * spread[:, None], 1e-3))
        return _Peak(float(terms[1 + np.array(sets)].sum()), rank, len(rows))

    everything, current = peak(range(1 + study.sources)), peak([0])
    needed = space.coordinates(needed_parameters(borrowing.model, graphs))
    if everything is None or current is None or everything.rank < len(needed):
        return unknown

    counts, patients = borrowing.current_patients(), borrowing.historical_patients()
    by_patient = counts is not None and sum(map(np.sum, counts)) == current.rows
    by_patient &= all(f.data is not None and f.data.ndim == 1 for f in borrowing.observations)

    def test(source: int) -> _Test | None:
        alone, pooled = peak([source]), everything if study.sources == 1 else peak([0, source])
        if alone is None or pooled is None or (df := current.rank + alone.rank - pooled.rank) < 1:
            return None
        statistic = max(2 * (current.height + alone.height - pooled.height), 0.0)
        # Bartlett's correction. Totals and published estimates are not overfitted as rows are.
        if by_patient and patients[source - 1] == alone.rows:
            statistic /= 1 + max(current.excess + alone.excess - pooled.excess, 0) / df
        return _Test(statistic, df)

    return [test(1 + source) for source in range(study.sources)]


def _moments(draws: WeightedDraws, a0: Array, coordinates: Array) -> tuple[Array, Array]:
    weights = draws.weights_at(a0)
    used = weights > 1e-9 * weights.max()
    points, weights = draws.points[used][:, coordinates], weights[used] / weights[used].sum()
    mean = weights @ points
    return mean, ((points - mean).T * weights) @ (points - mean)


def _wald(study: Study) -> list[_Test | None]:
    borrowing, full = study.borrowing, study.full_prior.space
    alone, zero = np.eye(study.sources), np.zeros(study.sources)
    if study.posterior.region.lower.any():
        raise InfiniteIntegralError(zero)
    history = borrowing.history
    both = [
        rv
        for rv in needed_parameters(borrowing.model, [borrowing.current])
        if rv in history.parameters
    ]
    here, there = full.coordinates(both), history.space.coordinates(both)
    lowest = zero + bool(history.improper)
    old = study.explore(study.history_target, lowest, 1 + zero).cover(np.vstack([alone, lowest]))
    new = study.posterior.cover(zero[None])
    point = study.typical[0][None]

    def used_by(term: int) -> Array:
        gradient = study.density.evaluate(point, np.eye(2 + study.sources)[term])[1]
        assert gradient is not None
        return np.asarray(gradient[0, here] != 0)

    tests: list[_Test | None] = []
    for source, a0 in enumerate(alone):
        # What one likelihood uses and the other does not is that study's own effect.
        shared = used_by(1) == used_by(2 + source)
        if not shared.any():
            tests.append(None)
            continue
        sides = [_moments(old, a0, there[shared]), _moments(new, zero, here[shared])]
        flat = sides[0][0], 1e6 * (sides[0][1] + sides[1][1])
        tests.append(_compare(sides, flat if lowest.any() else _moments(old, zero, there[shared])))
    return tests


def _compare(posteriors: Sequence[tuple[Array, Array]], prior: tuple[Array, Array]) -> _Test | None:
    """Each argument is a mean and a covariance."""
    whitener = np.linalg.inv(np.linalg.cholesky(prior[1]))
    estimates, variances = [], []
    for mean, covariance in posteriors:
        left, axes = np.linalg.eigh(whitener @ covariance @ whitener.T)
        information = np.maximum(1 / left - 1, _LEAST_INFORMATION)
        shift = axes.T @ whitener @ (mean - prior[0]) / left
        estimates.append(axes @ np.where(information > _LEAST_INFORMATION, shift / information, 0))
        variances.append(axes / information @ axes.T)
    variance, axes = np.linalg.eigh(variances[0] + variances[1])
    known = variance < _LARGEST_VARIANCE
    squares = (axes.T @ (estimates[0] - estimates[1])) ** 2 / variance
    return _Test(float(squares[known].sum()), int(known.sum())) if known.any() else None
