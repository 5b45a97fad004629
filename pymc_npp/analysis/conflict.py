"""Do the current data contradict a source?

Where the data identify every parameter, this is the likelihood-ratio test, in which the prior
plays no part. Otherwise, as with random effects, it is a Wald test on what the two studies
share, from each one's posterior with the prior divided out.
"""

import contextlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_npp.analysis.likelihood_ratio import UNIDENTIFIED, LikelihoodRatio, Test
from pymc_npp.analysis.study import Study
from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.variables import needed_parameters
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.reweight.finite import InfiniteIntegralError

LEVEL = 0.05
_MEANING = (
    "p_value is the approximate chance of a difference this large, if the source and the current "
    f"study had the same parameters. Below {LEVEL} it is a conflict."
)

# In units of the prior's precision: less is noise. A difference must be known to 0.7 prior sds.
_LEAST_INFORMATION, _LARGEST_VARIANCE = 0.05, 0.5
_MOST_WALD_DF = 3  # with more, the normal approximations add up to a wrong level


def conflict_tests(study: Study) -> list[Test | str]:
    """Test each source, or say why not."""
    borrowing = study.borrowing
    ratio = likelihood_ratio(borrowing, study.density, borrowing.current_terms)
    tests = ratio.tests(*study.typical)
    with contextlib.suppress(InfiniteIntegralError):
        for source, other in enumerate(_wald(study) if UNIDENTIFIED in tests else ()):
            if tests[source] == UNIDENTIFIED and other and other.df <= _MOST_WALD_DF:
                tests[source] = other
    return tests


def check_conflict(study: Study) -> tuple[pd.DataFrame | None, str]:
    """A table, and its explanation. A row is NaN if it is unknown; None says that all are."""
    if not study.borrowing.has_current_data:
        return None, "Unknown: there are no current data."
    tests = conflict_tests(study)
    reasons = "; ".join(dict.fromkeys(test for test in tests if isinstance(test, str)))
    if all(isinstance(test, str) for test in tests):
        return None, f"Unknown: {reasons}."
    rows = [(np.nan,) * 3 if isinstance(t, str) else (*t, t.p_value) for t in tests]
    table = pd.DataFrame(rows, columns=["statistic", "df", "p_value"], dtype=float)
    note = _MEANING + (f" Where it is unknown, {reasons}." if reasons else "")
    return table.assign(conflict=table["p_value"] < LEVEL), note


def likelihood_ratio(
    borrowing: Borrowing,
    density: Density,
    current: Sequence[Graph],
    inputs: Sequence[Graph] = (),
    patients: float | None = None,
) -> LikelihoodRatio:
    """`current` are the terms by row, of any `inputs`, and of so many `patients` if not all."""
    graphs = [*current, *(term.log_likelihood for term in borrowing.terms)]
    if patients is None:
        counts = borrowing.current_patients()
        patients = np.nan if counts is None else sum(map(np.sum, counts))
    return LikelihoodRatio(
        density,
        density.space.evaluator(graphs, inputs),
        [0] * len(current) + [1 + term.info.source for term in borrowing.terms],
        np.append(patients, borrowing.historical_patients()),
        all(found.data.ndim == 1 for found in borrowing.observations),
        len(density.space.coordinates(needed_parameters(borrowing.model, graphs))),
    )


def _moments(draws: WeightedDraws, a0: Array, coordinates: Array) -> tuple[Array, Array]:
    weights = draws.weights_at(a0)
    used = weights > 1e-9 * weights.max()
    points, weights = draws.points[used][:, coordinates], weights[used] / weights[used].sum()
    mean = weights @ points
    return mean, ((points - mean).T * weights) @ (points - mean)


def _wald(study: Study) -> list[Test | None]:
    borrowing, full = study.borrowing, study.full_prior.space
    alone, zero = np.eye(study.sources), np.zeros(study.sources)
    if study.posterior.region.lower.any():
        raise InfiniteIntegralError(zero)
    history = borrowing.history
    current = needed_parameters(borrowing.model, [borrowing.current])
    both = [rv for rv in current if rv in history.parameters]
    here, there = full.coordinates(both), history.space.coordinates(both)
    lowest = zero + bool(history.improper)
    explorer = study.explore("the history", study.history_target, lowest, 1 + zero)
    old = explorer.cover(np.vstack([alone, lowest]))
    new = study.posterior.cover(zero[None])
    point = study.typical[0][None]

    def used_by(term: int) -> Array:
        return study.density.evaluate(point, np.eye(2 + study.sources)[term])[1][0, here] != 0

    tests: list[Test | None] = []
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


def _compare(posteriors: Sequence[tuple[Array, Array]], prior: tuple[Array, Array]) -> Test | None:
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
    return Test(float(squares[known].sum()), int(known.sum())) if known.any() else None
