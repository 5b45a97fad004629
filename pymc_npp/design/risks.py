"""Read the risks of one analysis off its type I error by drift, which is in rising order."""

import numpy as np
import pandas as pd
from scipy import special

from pymc_npp.basics.digits import with_error

_NEARLY_SURE = 0.95  # a type I error so high has no room left to show that it rises


def worst_row(curve: pd.DataFrame) -> pd.Series:
    return curve.iloc[int(curve["type_i_error"].to_numpy().argmax())]


def rate_in_words(row: pd.Series) -> str:
    """The type I error at one drift, to three decimals at most."""
    return with_error(row["type_i_error"], max(row["type_i_error_mcse"], 1e-3))


def doubles_at(curve: pd.DataFrame, alpha: float) -> float:
    """The drift nearest to 0 with at least twice `alpha`, or NaN if noise may be all that shows."""
    if (curve["type_i_error"] - 2 * curve["type_i_error_mcse"]).max() <= alpha:
        return np.nan
    # A probit is nearly linear in the drift.
    drifts = curve["drift"].to_numpy()
    rates = np.r_[curve["type_i_error"], 2 * alpha].clip(1e-6, 1 - 1e-6)
    excess = special.ndtri(rates[:-1]) - special.ndtri(rates[-1])
    turns = np.flatnonzero(excess[:-1] * excess[1:] < 0)
    crossings = drifts[turns] - excess[turns] * np.diff(drifts)[turns] / np.diff(excess)[turns]
    found = np.r_[drifts[excess >= 0], crossings]
    return float(found[np.abs(found).argmin()]) if len(found) else np.nan


def rising_edges(curve: pd.DataFrame) -> list[float]:
    """Those at which it may be at its worst, and is surely higher than a third of the way in."""
    drifts, rates, errors = curve[["drift", "type_i_error", "type_i_error_mcse"]].to_numpy().T
    inward, edges = max(len(rates) // 3, 1), []
    for edge, inner in ((0, inward), (-1, -1 - inward)) if len(rates) > 1 else ():
        may_be_worst = rates[edge] + 2 * errors[edge] >= rates.max()
        has_risen = rates[edge] - rates[inner] > 2 * np.hypot(errors[edge], errors[inner])
        if may_be_worst and (has_risen or rates[edge] > _NEARLY_SURE):
            edges.append(float(drifts[edge]))
    return edges
