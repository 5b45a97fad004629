"""Summaries of weighted draws, with their Monte Carlo errors."""

import numpy as np

from pymc_npp.common import Array
from pymc_npp.convergence import weight_ess


def mean_and_error(values: Array, weights: Array, influence: Array) -> tuple[float, float]:
    mean = weights @ values
    return float(mean), float(np.linalg.norm((weights * (values - mean)) @ influence))


class WeightedSummary:
    """Summarizes one set of values under any weights. `influence` is that of `WeightedDraws`."""

    def __init__(
        self, values: Array, holds: Array | None, influence: Array, interval: float
    ) -> None:
        self.values, self.holds, self._influence = values, holds, influence
        self._order = np.argsort(values)
        self._tails = {"lower": (1 - interval) / 2, "upper": (1 + interval) / 2}

    def probability(self, weights: Array) -> tuple[float, float]:
        assert self.holds is not None
        return mean_and_error(self.holds, weights, self._influence)

    def row(self, weights: Array) -> dict[str, float]:
        # Far out in a vague prior a quantity can overflow, where it has no weight.
        weights = np.where(weights > 1e-14 * weights.max(), weights, 0)
        values = np.where(weights > 0, self.values, 0)
        row, errors = {}, {}
        with np.errstate(all="ignore"):
            row["mean"], errors["mean"] = mean_and_error(values, weights, self._influence)
            variance, error = mean_and_error((values - row["mean"]) ** 2, weights, self._influence)
            row["sd"] = np.sqrt(variance)
            errors["sd"] = error / (2 * row["sd"]) if variance else 0.0
            cumulative, ranked = np.cumsum(weights[self._order]), self.values[self._order]
            for name, level in self._tails.items():
                row[name] = _quantile(ranked, cumulative, level)
                error = mean_and_error(self.values <= row[name], weights, self._influence)[1]
                low, high = (
                    _quantile(ranked, cumulative, level + sign * error) for sign in (-1, 1)
                )
                errors[name] = (high - low) / 2
        if self.holds is not None:
            row["probability"], errors["probability"] = self.probability(weights)
        return (
            row | {f"{name}_mcse": e for name, e in errors.items()} | {"ess": weight_ess(weights)}
        )


def _quantile(ranked: Array, cumulative: Array, level: float) -> float:
    return float(ranked[min(int(np.searchsorted(cumulative, level)), len(ranked) - 1)])
