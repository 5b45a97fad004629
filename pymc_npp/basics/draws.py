"""Quantiles of equally weighted draws, with their Monte Carlo errors."""

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array


def quantile_table(draws: Array, interval: float, worth: float | None = None) -> pd.DataFrame:
    """The median and the interval of each column. The draws may be infinite.

    They are as good as `worth` independent ones, which by default is their number.
    """
    rising = np.sort(draws.reshape(len(draws), -1), axis=0)

    def at(level: float) -> Array:
        return np.asarray(rising[np.clip(int(level * len(rising)), 0, len(rising) - 1)])

    figures, errors = {}, {}
    levels = {"median": 0.5, "lower": (1 - interval) / 2, "upper": (1 + interval) / 2}
    for name, level in levels.items():
        figures[name] = at(level)
        # Two binomial errors either side of a level span four errors of its quantile.
        margin = 2 * np.sqrt(level * (1 - level) / (worth or len(rising)))
        low, high = at(level - margin), at(level + margin)
        with np.errstate(invalid="ignore"):
            error = np.where(np.isinf(high), (figures[name] - low) / 2, (high - low) / 4)
        errors[f"{name}_mcse"] = np.where(np.isinf(figures[name]), 0, error)
    table = pd.DataFrame(figures | errors)
    table[np.isnan(rising).any(axis=0)] = np.nan
    return table
