"""How many patients the history was worth."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_npp.common import Array, listed, number_between
from pymc_npp.reading.power_model import Borrowing


def read_sizes(
    borrowing: Borrowing, n: float | None, n0: float | Mapping[Hashable, float] | None
) -> tuple[float, Array]:
    """Return the current and historical sample sizes, with NaN for any that is unknown."""
    labels = borrowing.labels or ()
    historical: Sequence[float | None]
    if n0 is None:
        historical = borrowing.historical_patients()
    elif isinstance(n0, Mapping) and labels and set(n0) == set(labels):
        historical = [number_between("n0", n0[label], 0, np.inf) for label in labels]
    elif isinstance(n0, Mapping) or len(labels) > 1:
        raise ValueError(
            f"n0 must be one number, or a dict with an entry for each source: {listed(labels)}."
        )
    else:
        historical = [number_between("n0", n0, 0, np.inf)]
    current = borrowing.current_patients() if n is None else number_between("n", n, 0, np.inf)
    return np.nan if current is None else current, np.array(historical, dtype=float)


def borrowed_sizes(
    sd: pd.Series, a0: Array, n: float, n0: Array
) -> tuple[pd.Series, tuple[str, ...]]:
    """Return both definitions of the borrowed size, and a sentence on each."""
    by_variance = n * ((sd.get("no borrowing", np.nan) / sd["borrowing"]) ** 2 - 1)
    by_discount = float(a0 @ n0)
    unclear = "unknown, since the model does not show how many patients there are; pass"
    if np.isnan(n):
        first = f"{unclear} n."
    elif np.isnan(by_variance):
        first = "undefined, since without borrowing the posterior is improper."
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
        else f"{by_discount:.1f} of {n0.sum():g}. That is the mean of a0 times the historical "
        "sample size, summed over sources."
    )
    sizes = pd.Series({"variance_ratio": by_variance, "a0_times_n0": by_discount})
    return sizes, (f"By the variance ratio: {first}", f"By a0 x n0: {second}")
