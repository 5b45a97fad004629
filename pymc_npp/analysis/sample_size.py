"""How many patients the history was worth."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from pymc_npp.analysis.quantity import Quantity
from pymc_npp.analysis.scores import slopes, unit_rows
from pymc_npp.basics.arguments import listed, number_between
from pymc_npp.basics.digits import with_error
from pymc_npp.basics.types import Array
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.space import Space

_LARGEST_JACOBIAN = 10_000_000
_NEGLIGIBLE = 1e-6
_UNEXPLAINED = 1e-3  # the share of a quantity's slopes that the scores need not span
# An arm whose patients count for less than this share of the average only helps with nuisances.
_LEAST_RELEVANCE = 0.1
_UNCLEAR = "unknown, since the model does not show which rows are the patients concerned; pass"


class VarianceRatio(NamedTuple):
    """The quantity's posterior variance without borrowing, over that with it."""

    is_of_log: bool
    ratio: float = np.nan
    error: float = np.nan
    has_heavy_tails: bool = False


class BorrowedSize(NamedTuple):
    patients: float
    error: float
    note: str


def read_historical_sizes(
    borrowing: Borrowing, n0: float | Mapping[Hashable, float] | None
) -> Array:
    """Return each source's size, with NaN for any that is unknown."""
    labels = borrowing.labels or ()
    if n0 is None:
        return borrowing.historical_patients()
    if isinstance(n0, Mapping) and labels and set(n0) == set(labels):
        return np.array([number_between("n0", n0[label], 0, np.inf) for label in labels])
    if len(labels) > 1 or (labels and isinstance(n0, Mapping)):
        raise ValueError(f"n0 must be a dict with an entry for each source: {listed(labels)}.")
    if isinstance(n0, Mapping):
        raise ValueError("n0 must be one number, since the history is one source with no label.")
    return np.array([number_between("n0", n0, 0, np.inf)])


def _quantity_slopes(space: Space, quantity: Quantity, point: Array, spread: Array) -> Array:
    evaluate = space.evaluator(quantity.graphs)
    [[found]] = slopes(lambda points: [quantity.values(evaluate(points))], point, spread)
    return found


def informing_patients(
    borrowing: Borrowing, space: Space, quantity: Quantity, point: Array, spread: Array
) -> float:
    """Count the current patients who inform the quantity, or return NaN if that is in doubt.

    A row informs it if its score has a part in the least-squares estimate of the quantity.
    """
    counts = borrowing.current_patients()
    if counts is None or sum(map(len, counts)) * len(point) > _LARGEST_JACOBIAN:
        return np.nan
    patients = np.concatenate(counts)
    rows = space.evaluator([found.logp for found in borrowing.parts])
    scores = np.vstack(slopes(rows, point, spread))
    wanted = _quantity_slopes(space, quantity, point, spread)
    if not (np.isfinite(scores).all() and np.isfinite(wanted).all() and wanted.any()):
        return np.nan
    scores = unit_rows(scores)
    design = scores.T * np.sqrt(patients)
    parts = np.linalg.lstsq(design, wanted, rcond=_NEGLIGIBLE)[0]
    if np.linalg.norm(design @ parts - wanted) > _UNEXPLAINED * np.linalg.norm(wanted):
        return np.nan
    informs = np.abs(parts) > _NEGLIGIBLE * np.abs(parts).max()
    # A patient who is censored at time 0 informs nothing, but is one of the trial's all the same.
    is_whole_trial = (informs | ~scores.any(axis=1)).all()
    count = patients.sum() if is_whole_trial else patients[informs].sum()
    if _has_a_minor_arm(scores[informs], parts[informs] ** 2, patients[informs]):
        return np.nan
    return float(count)


def _has_a_minor_arm(scores: Array, shares: Array, patients: Array) -> bool:
    """Whether the rows that use some parameter, or those that do not, count for very little."""
    for uses in (scores != 0).T:
        for arm in (uses, ~uses):
            fair = shares.sum() * patients[arm].sum() / patients.sum()
            if shares[arm].sum() < _LEAST_RELEVANCE * fair:
                return True
    return False


def needs_history(
    borrowing: Borrowing, space: Space, quantity: Quantity, point: Array, spread: Array
) -> bool:
    """Whether the data identify the quantity with the history and not without, as for one arm."""
    graphs = [*borrowing.current_terms, *(term.log_likelihood for term in borrowing.terms)]
    if not borrowing.has_current_data:
        return False
    rows = space.evaluator(graphs)
    if sum(each.size for each in rows(point[None])) * len(point) > _LARGEST_JACOBIAN:
        return False
    # A row may identify several parameters, which its scores at a few points then span.
    points = point + spread * np.cos(np.outer(np.arange(3), 1 + np.arange(len(point))))
    wanted = _quantity_slopes(space, quantity, point, spread)
    by_point = [slopes(rows, at, spread) for at in points]
    scores = [np.vstack(of_term) for of_term in zip(*by_point, strict=True)]

    def spans(parts: list[Array]) -> bool:
        matrix = unit_rows(np.nan_to_num(np.vstack(parts), posinf=0, neginf=0))
        fitted = matrix.T @ np.linalg.lstsq(matrix.T, wanted, rcond=_NEGLIGIBLE)[0]
        return bool(np.linalg.norm(fitted - wanted) <= _UNEXPLAINED * np.linalg.norm(wanted))

    current = scores[: len(borrowing.current_terms)]
    return bool(np.isfinite(wanted).all()) and spans(scores) and not spans(current)


def size_by_variance(found: VarianceRatio, n: float, stands_alone: bool) -> BorrowedSize:
    """`stands_alone` says whether there is an estimate without borrowing."""
    is_of_log, ratio, ratio_error, has_heavy_tails = found
    size = error = np.nan
    if not stands_alone:
        note = "it has no meaning, since there is no estimate without borrowing."
    elif has_heavy_tails:
        note = (
            "unknown, since the quantity's tails reach too far for the draws to support a variance."
        )
    elif np.isnan(ratio):
        note = "it has no meaning, since the quantity does not vary."
    elif np.isnan(n):
        note = f"{_UNCLEAR} n."
    else:
        size, error = n * (ratio - 1), n * ratio_error
        note = (
            f"{_patients(size, error)}. That is n x (variance without borrowing / variance with "
            f"it) - n, for n = {n:.10g} current patients."
        )
        if is_of_log:
            note += " The variances are those of the ratio's log."
    if size < -max(2 * error, 0.05):
        note += (
            " It is negative because borrowing widened the posterior: the history pulls away from "
            "the current data, or toward values where the quantity varies more."
        )
    return BorrowedSize(size, error, f"By the variance ratio: {note}")


def size_by_discount(size: float, error: float, n0: Array, unweighted: Array) -> BorrowedSize:
    """`size` is the posterior mean of ``a0 @ n0``."""
    if np.isnan(size):
        note = f"{_UNCLEAR} n0."
    else:
        note = (
            f"{_patients(size, error)} of {round(n0.sum(), 1):.10g}. That is the mean of a0 times "
            "the historical sample size, summed over sources."
        )
    if not np.array_equal(n0, unweighted, equal_nan=True):
        note += f" Its {unweighted.sum():.10g} patients have weights, and that size is their sum."
    return BorrowedSize(size, error, f"By a0 x n0: {note}")


def _patients(size: float, error: float) -> str:
    """Nobody needs less than a tenth of a patient."""
    return f"{round(size, 1):z.1f}" if error < 0.05 else with_error(size, error)
