"""How many patients the history was worth."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd

from pymc_npp.analysis.quantity import Quantity
from pymc_npp.common import Array, listed, number_between
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.space import Space

_LARGEST_JACOBIAN = 10_000_000
_NEGLIGIBLE = 1e-6
# An arm whose patients count for less than this share of the average only helps with nuisances.
_LEAST_RELEVANCE = 0.1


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


def slopes(evaluate: Callable[[Array], list[Array]], point: Array, spread: Array) -> list[Array]:
    """Differentiate each output by each coordinate, in units of its spread: (entry, coordinate)."""
    steps = 1e-4 * np.diag(spread)
    values = evaluate(np.vstack([point + steps, point - steps]))
    return [np.subtract(*np.split(each.reshape(len(each), -1), 2)).T / 2e-4 for each in values]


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
    scores, values = np.vstack(slopes(rows, point, spread)), space.evaluator(quantity.graphs)
    [[wanted]] = slopes(lambda points: [quantity.values(values(points))], point, spread)
    if not (np.isfinite(scores).all() and np.isfinite(wanted).all() and wanted.any()):
        return np.nan
    scores /= np.linalg.norm(scores, axis=1, keepdims=True) + 1e-300
    design = scores.T * np.sqrt(patients)
    parts = np.linalg.lstsq(design, wanted, rcond=_NEGLIGIBLE)[0]
    if np.linalg.norm(design @ parts - wanted) > 1e-3 * np.linalg.norm(wanted):
        return np.nan
    informs = np.abs(parts) > _NEGLIGIBLE * np.abs(parts).max()
    shares, patients = parts[informs] ** 2, patients[informs]
    for uses in (scores[informs] != 0).T:
        for arm in (uses, ~uses):
            fair = shares.sum() * patients[arm].sum() / patients.sum()
            if shares[arm].sum() < _LEAST_RELEVANCE * fair:
                return np.nan
    return float(patients.sum())


def needs_history(
    borrowing: Borrowing, space: Space, quantity: Quantity, point: Array, spread: Array
) -> bool:
    """Whether the data identify the quantity with the history and not without, as for one arm."""
    graphs = [*borrowing.current_terms, *(term.log_likelihood for term in borrowing.terms)]
    if not borrowing.has_current_data:
        return False
    rows, values = space.evaluator(graphs), space.evaluator(quantity.graphs)
    if sum(each.size for each in rows(point[None])) * len(point) > _LARGEST_JACOBIAN:
        return False
    # A row may identify several parameters, which its scores at a few points then span.
    points = point + spread * np.cos(np.outer(np.arange(3), 1 + np.arange(len(point))))
    [[wanted]] = slopes(lambda at: [quantity.values(values(at))], point, spread)
    scores = list(map(np.vstack, zip(*(slopes(rows, at, spread) for at in points), strict=True)))

    def spans(parts: list[Array]) -> bool:
        matrix = np.nan_to_num(np.vstack(parts), posinf=0, neginf=0)
        matrix /= np.linalg.norm(matrix, axis=1, keepdims=True) + 1e-300
        fitted = matrix.T @ np.linalg.lstsq(matrix.T, wanted, rcond=_NEGLIGIBLE)[0]
        return bool(np.linalg.norm(fitted - wanted) <= 1e-3 * np.linalg.norm(wanted))

    current = scores[: len(borrowing.current_terms)]
    return bool(np.isfinite(wanted).all()) and spans(scores) and not spans(current)


def borrowed_sizes(
    sd: pd.Series, a0: Array, n: float, n0: Array, unweighted: Array
) -> tuple[pd.Series, tuple[str, ...]]:
    """Return both definitions of the borrowed size, and a sentence on each."""
    by_variance = n * ((sd.get("no borrowing", np.nan) / sd["borrowing"]) ** 2 - 1)
    by_discount = float(a0 @ n0)
    unclear = "unknown, since the model does not show which rows are the patients concerned; pass"
    if "no borrowing" not in sd:
        first = "it has no meaning, since there is no estimate without borrowing."
    elif np.isnan(n):
        first = f"{unclear} n."
    else:
        first = (
            f"{by_variance:.1f}. That is n x (variance without borrowing / variance with it) - n, "
            f"for n = {n:g}."
        )
    if by_variance < -0.05:
        first += (
            " It is negative because borrowing widened the posterior: the history pulls away from "
            "the current data, or toward values where the quantity varies more."
        )
    second = (
        f"{unclear} n0."
        if np.isnan(by_discount)
        else f"{by_discount:.1f} of {round(n0.sum(), 1):g}. That is the mean of a0 times the "
        "historical sample size, summed over sources."
    )
    if not np.array_equal(n0, unweighted, equal_nan=True):
        second += f" Its {unweighted.sum():g} patients have weights, and that size is their sum."
    sizes = pd.Series({"variance_ratio": by_variance, "a0_times_n0": by_discount})
    return sizes, (f"By the variance ratio: {first}", f"By a0 x n0: {second}")
