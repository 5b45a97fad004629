"""Do the current data contradict a source?

Where the data identify every parameter, this is the likelihood-ratio test, in which the prior
plays no part. Otherwise, as with random effects, it is a Wald test on what the two studies
share, from each one's posterior with the prior divided out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_npp.analysis.likelihood_ratio import UNIDENTIFIED, LikelihoodRatio, Test
from pymc_npp.analysis.study import Study
from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.running import Forward
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.history import PowerPrior
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.variables import needed_parameters
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.reweight.finite import InfiniteIntegralError

LEVEL = 0.05
_MEANING = (
    "The p-value is the approximate chance of a difference this large, if the source and the "
    f"current study had the same parameters. Below {LEVEL} it is a conflict."
)

_LEAST_INFORMATION = 0.05  # in units of the prior's precision; less is noise
_LARGEST_VARIANCE = 0.5  # of a difference that is tested, in units of the prior's variance
_FORWARD_DRAWS = 800
_MOST_WALD_DF = 3  # with more, the normal approximations add up to a wrong level


def conflict_tests(study: Study) -> list[Test | str]:
    """Test each source, or say why not."""
    borrowing = study.borrowing
    ratio = likelihood_ratio(borrowing, study.density, borrowing.current_terms)
    tests = ratio.tests(*study.typical)
    if UNIDENTIFIED not in tests:
        return tests
    try:
        wald_tests = _wald(study)
    except InfiniteIntegralError:
        return tests
    for source, wald in enumerate(wald_tests):
        if tests[source] == UNIDENTIFIED and wald is not None and wald.df <= _MOST_WALD_DF:
            tests[source] = wald
    return tests


def check_conflict(study: Study) -> tuple[pd.DataFrame | None, str]:
    """A table, and its explanation. A row is NaN if it is unknown; None says that all are."""
    if not study.borrowing.has_current_data:
        return None, "Unknown: there are no current data."
    tests = conflict_tests(study)
    reasons = "; ".join(dict.fromkeys(test for test in tests if isinstance(test, str)))
    if all(isinstance(test, str) for test in tests):
        return None, f"Unknown: {reasons}."
    unknown = (np.nan, np.nan, np.nan)
    rows = [
        unknown if isinstance(test, str) else (test.statistic, test.df, test.p_value)
        for test in tests
    ]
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
    """`current` are the current log likelihoods by row, which may read some `inputs`.

    `patients` is the number that they cover. By default it is all the current patients.
    """
    graphs = [*current, *(term.log_likelihood for term in borrowing.terms)]
    if patients is None:
        counts = borrowing.current_patients()
        patients = np.nan if counts is None else sum(map(np.sum, counts))
    return LikelihoodRatio(
        density=density,
        rows=density.space.evaluator(graphs, inputs),
        owners=[0] * len(current) + [1 + term.info.source for term in borrowing.terms],
        patients=np.append(patients, borrowing.historical_patients()),
        is_regression=all(found.data.ndim == 1 for found in borrowing.observations),
        needed=len(density.space.coordinates(needed_parameters(borrowing.model, graphs))),
    )


class _Moments(NamedTuple):
    mean: Array
    covariance: Array


def _moments(draws: WeightedDraws, a0: Array, coordinates: Array) -> _Moments:
    weights = draws.weights_at(a0)
    used = weights > 1e-9 * weights.max()
    points = draws.points[used][:, coordinates]
    weights = weights[used] / weights[used].sum()
    mean = weights @ points
    return _Moments(mean, ((points - mean).T * weights) @ (points - mean))


def _parameters_of_its_own(borrowing: Borrowing) -> list[Graph]:
    """The trial's stated parameters, if the history only predicts some, as under a MAP prior.

    The trial alone cannot tell the sd between studies, so to compare the common mean would miss
    most conflicts.
    """
    model = borrowing.model

    def parents(names: Sequence[str]) -> set[Graph]:
        return set(reached([model[name] for name in names], model.free_RVs))

    stated = {k: source for k, source in annotations_of(model).parameters if not callable(source)}
    shown_by = {name: source for name, source in stated.items() if isinstance(source, list)}
    # Such a one is what the history shows, and a deviation more.
    if not any(source and parents(source) < parents([name]) for name, source in shown_by.items()):
        return []
    return [model[name] for name in stated if parents([name]) & set(borrowing.history.parameters)]


def _moments_of(
    variables: Sequence[Graph],
    prior: PowerPrior,
    draws: WeightedDraws,
    a0: Array,
    rng: np.random.Generator,
) -> _Moments:
    """What the pool lacks is drawn from its prior."""
    points = draws.points[systematic(draws.weights_at(a0), _FORWARD_DRAWS, rng.random())]
    given = prior.space.evaluator(prior.parameters)(points)
    forward = Forward(prior.parameters, [pt.concatenate([each.ravel() for each in variables])])
    values = np.array([forward.draw(each, rng)[0] for each in zip(*given, strict=True)])
    return _Moments(values.mean(axis=0), np.atleast_2d(np.cov(values.T)))


def _wald(study: Study) -> list[Test | None]:
    borrowing = study.borrowing
    history = borrowing.history
    zeros, ones = np.zeros(study.sources), np.ones(study.sources)
    each_alone = np.eye(study.sources)
    if study.posterior.region.lower.any():
        raise InfiniteIntegralError(zeros)
    current = needed_parameters(borrowing.model, [borrowing.current])
    both = [rv for rv in current if rv in history.parameters]
    in_new = study.full_prior.space.coordinates(both)
    in_old = history.space.coordinates(both)
    # An improper prior has no draws at a0 = 0.
    lowest = ones if history.improper else zeros
    explorer = study.explore("the history", study.history_target, lowest, ones)
    old = explorer.cover(np.vstack([each_alone, lowest]))
    new = study.posterior.cover(zeros[None])
    if (own := _parameters_of_its_own(borrowing)) and not history.improper:
        prior = _moments_of(own, history, old, zeros, study.rng)
        of_current = _moments_of(own, study.full_prior, new, zeros, study.rng)
        of_sources = [_moments_of(own, history, old, a0, study.rng) for a0 in each_alone]
        return [_compare([each, of_current], prior) for each in of_sources]
    point, _ = study.typical

    def used_by(term: int) -> Array:
        """The density's terms are the prior, the current data, and then each source."""
        powers = np.eye(2 + study.sources)[term]
        _, [gradient] = study.density.evaluate(point[None], powers)
        return gradient[in_new] != 0

    tests: list[Test | None] = []
    for source, a0 in enumerate(each_alone):
        # What one likelihood uses and the other does not is that study's own effect.
        shared = used_by(1) == used_by(2 + source)
        if not shared.any():
            tests.append(None)
            continue
        of_source = _moments(old, a0, in_old[shared])
        of_current = _moments(new, zeros, in_new[shared])
        if history.improper:
            # A very wide normal stands in for the flat prior.
            prior = _Moments(of_source.mean, 1e6 * (of_source.covariance + of_current.covariance))
        else:
            prior = _moments(old, zeros, in_old[shared])
        tests.append(_compare([of_source, of_current], prior))
    return tests


def _compare(posteriors: Sequence[_Moments], prior: _Moments) -> Test | None:
    """Divide the prior out of two posteriors, and test the difference of what is left.

    Where the prior is a standard normal, a posterior with mean m and variance v comes from the
    information ``i = 1 / v - 1`` and the estimate ``m / (v * i)``.
    """
    whitener = np.linalg.inv(np.linalg.cholesky(prior.covariance))
    estimates, covariances = [], []
    for mean, covariance in posteriors:
        variance, axes = np.linalg.eigh(whitener @ covariance @ whitener.T)
        information = np.maximum(1 / variance - 1, _LEAST_INFORMATION)
        shift = axes.T @ whitener @ (mean - prior.mean) / variance
        estimates.append(axes @ np.where(information > _LEAST_INFORMATION, shift / information, 0))
        covariances.append(axes / information @ axes.T)
    variance, axes = np.linalg.eigh(covariances[0] + covariances[1])
    known = variance < _LARGEST_VARIANCE
    squares = (axes.T @ (estimates[0] - estimates[1])) ** 2 / variance
    return Test(float(squares[known].sum()), int(known.sum())) if known.any() else None
