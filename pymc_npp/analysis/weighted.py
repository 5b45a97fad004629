"""Summaries of weighted draws, with their Monte Carlo errors."""

from typing import NamedTuple

import numpy as np

from pymc_npp.common import Array
from pymc_npp.convergence import log_sum_exp, normalized, weight_ess
from pymc_npp.nodes import Nodes
from pymc_npp.reweight.draws import WeightedDraws

_NEIGHBOURS = np.arange(-6, 6)
_CAUTION = 1.09  # without it, two errors of a probability hold the truth too seldom


class Weighting(NamedTuple):
    """The errors of a mean of f are ``(weights * (f - mean)) @ influence``.

    Its columns are the replicates of the draws and then, for a random a0, those of its nodes and
    the components of the error of C.
    """

    weights: Array
    influence: Array
    log_total: float = 0.0

    @classmethod
    def at(cls, draws: WeightedDraws, a0: Array) -> "Weighting":
        return cls(draws.weights_at(a0), draws.influence)

    @classmethod
    def over(
        cls, draws: WeightedDraws, nodes: Nodes, log_c: Array, errors: Array | None = None
    ) -> "Weighting":
        """A mixture of the targets at some nodes, each divided by a C that has these errors."""
        columns = nodes.influence if errors is None else np.hstack([nodes.influence, errors])
        log_weights, shifts = draws.over(nodes.values, nodes.log_weights - log_c, columns)
        influence = np.hstack([draws.influence, shifts])
        return cls(normalized(log_weights), influence, log_sum_exp(log_weights))

    def mean_and_error(self, values: Array) -> tuple[float, float]:
        """The largest term counts too: replicates cannot show another like it that all missed."""
        mean = self.weights @ values
        terms = self.weights * (values - mean)
        error = np.hypot(np.linalg.norm(terms @ self.influence), abs(terms).max())
        return float(mean), float(_CAUTION * error)


class WeightedSummary:
    """Summarizes one set of values under any weighting."""

    def __init__(self, values: Array, holds: Array | None, interval: float) -> None:
        self.values, self.holds, self._order = values, holds, np.argsort(values)
        self._tails = {"lower": (1 - interval) / 2, "upper": (1 + interval) / 2}

    def probability(self, weighting: Weighting) -> tuple[float, float]:
        assert self.holds is not None
        return self._chance(self.holds, weighting)

    def _chance(self, flags: Array, weighting: Weighting) -> tuple[float, float]:
        """Replicates may agree by luck, so the draws beside a turn, or at the ends, add doubt."""
        chance, error = weighting.mean_and_error(flags)
        turns = np.flatnonzero(np.diff(flags[self._order]))[:2]
        near = np.add.outer(turns if len(turns) else [0, len(flags)], _NEIGHBOURS)
        weights = weighting.weights[self._order[np.unique(near.clip(0, len(flags) - 1))]]
        return min(chance, 1.0), float(np.hypot(error, np.linalg.norm(weights) / 2))

    def row(self, weighting: Weighting) -> dict[str, float]:
        # Far out in a vague prior a quantity can overflow, where it has no weight.
        weights = weighting.weights * (weighting.weights > 1e-14 * weighting.weights.max())
        weighting = weighting._replace(weights=weights)
        values = np.where(weights > 0, self.values, 0)
        row, errors = {}, {}
        with np.errstate(all="ignore"):
            row["mean"], errors["mean"] = weighting.mean_and_error(values)
            variance, error = weighting.mean_and_error((values - row["mean"]) ** 2)
            row["sd"] = np.sqrt(variance)
            errors["sd"] = error / (2 * row["sd"]) if variance else 0.0
            order = self._order[weights[self._order] > 0]
            below, ranked = np.cumsum(weights[order]), self.values[order]
            for name, level in self._tails.items():
                row[name] = ranked[np.searchsorted(below, level).clip(max=len(order) - 1)]
                error = self._chance(self.values <= row[name], weighting)[1]
                low, high = np.interp([level - 2 * error, level + 2 * error], below, ranked)
                errors[name] = (high - low) / 4
        if self.holds is not None:
            row["probability"], errors["probability"] = self.probability(weighting)
        row |= {f"{name}_mcse": error for name, error in errors.items()}
        return row | {"ess": weight_ess(weights)}
