"""Summaries of weighted draws, with their Monte Carlo errors."""

from typing import NamedTuple

import numpy as np

from pymc_npp.analysis.heavy_tails import supported_moments
from pymc_npp.basics.convergence import log_sum_exp, normalized, weight_ess
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.reweight.draws import WeightedDraws

_UNKNOWN = (np.nan, np.nan)  # a figure and its error
_NEIGHBOURS = np.arange(-6, 6)
_MOST_UNDEFINED = 1e-3  # the share of the draws at which a quantity may be NaN, as 0 / 0 is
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

    def trimmed(self) -> "Weighting":
        """Far out in a vague prior a quantity can overflow, where it has no weight."""
        return self._replace(weights=self.weights * (self.weights > 1e-14 * self.weights.max()))


class Ranking(NamedTuple):
    """Values in rising order, and the weight up to each."""

    values: Array
    below: Array

    def quantile(self, level: float) -> float:
        position = int(np.searchsorted(self.below, level))
        return float(self.values[min(position, len(self.values) - 1)])

    def around(self, level: float, margin: float) -> tuple[float, float]:
        """The quantiles at a margin to either side of a level."""
        low, high = np.interp([level - margin, level + margin], self.below, self.values)
        return float(low), float(high)


class WeightedSummary:
    """Summarizes one set of values under any weighting."""

    def __init__(self, values: Array, holds: Array | None, interval: float) -> None:
        self.values, self.holds, self._order = values, holds, np.argsort(values)
        self._levels = {"median": 0.5, "lower": (1 - interval) / 2, "upper": (1 + interval) / 2}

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

    @np.errstate(all="ignore")
    def row(self, weighting: Weighting) -> dict[str, float]:
        """Each figure and its error. Both are NaN where the draws cannot support them."""
        weighting = weighting.trimmed()
        ranking = self.ranking(weighting)
        figures = self._moments(weighting, ranking)
        for name, level in self._levels.items():
            figures[name] = self._quantile(level, weighting, ranking)
        if self.holds is not None:
            figures["probability"] = self.probability(weighting)
        if weighting.weights @ np.isnan(self.values) > _MOST_UNDEFINED:
            figures = dict.fromkeys(figures, _UNKNOWN)
        row = {name: value for name, (value, _) in figures.items()}
        row |= {f"{name}_mcse": error for name, (_, error) in figures.items()}
        return row | {"ess": weight_ess(weighting.weights)}

    def ranking(self, weighting: Weighting) -> Ranking:
        order = self._order[weighting.weights[self._order] > 0]
        return Ranking(self.values[order], np.cumsum(weighting.weights[order]))

    def _moments(self, weighting: Weighting, ranking: Ranking) -> dict[str, tuple[float, float]]:
        weights, median = weighting.weights, ranking.quantile(0.5)
        values = np.where(weights > 0, self.values, median)
        distances, width = abs(values - median), ranking.quantile(0.975) - ranking.quantile(0.025)
        supported = supported_moments(distances, weights, width)
        if supported == 0:
            return {"mean": _UNKNOWN, "sd": _UNKNOWN}
        mean = weighting.mean_and_error(values)
        if supported == 1:
            return {"mean": mean, "sd": _UNKNOWN}
        variance, error = weighting.mean_and_error((values - mean[0]) ** 2)
        sd = np.sqrt(variance)
        return {"mean": mean, "sd": (sd, error / (2 * sd) if variance else 0.0)}

    def _quantile(
        self, level: float, weighting: Weighting, ranking: Ranking
    ) -> tuple[float, float]:
        """Its error is that of the mass below it, carried over to the quantity's scale."""
        value = ranking.quantile(level)
        # Many draws can tie at the top, as those that overflow do.
        is_below = self.values < value if value == ranking.values[-1] else self.values <= value
        margin = 2 * self._chance(is_below, weighting)[1]
        low, high = ranking.around(level, margin)
        if low == high:
            return value, 0.0
        is_beyond_the_draws = margin > min(level, 1 - level)
        if is_beyond_the_draws or not np.isfinite(high - low):
            return _UNKNOWN
        return value, (high - low) / 4

    def variance_ratio(self, above: Weighting, below: Weighting) -> tuple[float, float]:
        """The variance under one weighting over that under another, and the error of that ratio.

        The two share their draws, so much of their errors cancels.
        """
        variances, shares = [], []
        errors = np.zeros((2, max(above.influence.shape[1], below.influence.shape[1])))
        for side, weighting in enumerate([above.trimmed(), below.trimmed()]):
            weights, influence = weighting.weights, weighting.influence
            values = np.where(weights > 0, self.values, 0)
            squares = (values - weights @ values) ** 2
            variances.append(weights @ squares)
            shares.append(weights * (squares / variances[side] - 1))
            errors[side, : influence.shape[1]] = shares[side] @ influence
        ratio = variances[0] / variances[1]
        relative = np.hypot(np.linalg.norm(errors[0] - errors[1]), abs(shares[0] - shares[1]).max())
        return float(ratio), float(_CAUTION * ratio * relative)
