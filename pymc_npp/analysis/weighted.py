"""A row of a report: the figures that a pool of weighted draws supports, with their errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_npp.analysis.heavy_tails import supported_moments
from pymc_npp.basics.convergence import log_sum_exp, normalized, weight_ess
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.summary import Ranking, WeightedMoments, replicate_error, weighted_chance
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.reweight.draws import WeightedDraws

_UNKNOWN = (np.nan, np.nan)  # a figure and its error
_NEIGHBOURS = np.arange(-6, 6)  # the draws on both sides of a place in their order
_MOST_UNDEFINED = 1e-3  # the share of the draws at which a quantity may be NaN, as 0 / 0 is
_NEGLIGIBLE_WEIGHT = 1e-14  # relative to the largest
# A measured margin, on top of the Student's t that `influence` already has. In benchmarks/errors.py
# with six sources and a uniform a0, two errors hold 90% of the probabilities, or 88% without it.
_COVERAGE_MARGIN = 1.09


class Weighting(NamedTuple):
    """Weights that make a pool of draws stand for one distribution.

    The components of the error of a mean of f are ``(weights * (f - mean)) @ influence``. The
    columns of `influence` are the replicates of the draws. For a random a0, the replicates of its
    nodes follow, and then the components of the error of C.
    """

    weights: Array
    influence: Array
    log_total: float = 0.0

    @classmethod
    def at(cls, draws: WeightedDraws, a0: Array) -> "Weighting":
        """The target at one fixed a0."""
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

    def error_of_mean(self, deviations: Array) -> Array:
        terms = self.weights * deviations
        return _pool_error(replicate_error(terms, self.influence), terms)

    def moments(self, values: Array) -> WeightedMoments:
        return WeightedMoments(values, self.weights, self.error_of_mean)

    def trimmed(self) -> "Weighting":
        """Give no weight to negligible draws, at which a quantity may overflow."""
        matters = self.weights > _NEGLIGIBLE_WEIGHT * self.weights.max()
        return self._replace(weights=self.weights * matters)


def _pool_error(among_replicates: Array, terms: Array) -> Array:
    """The largest term counts too: replicates cannot show another like it that they all missed."""
    return _COVERAGE_MARGIN * np.hypot(among_replicates, abs(terms).max())


def probability_column(position: int) -> str:
    """That of one among several claims."""
    return f"probability_{position + 1}" if position else "probability"


class WeightedSummary:
    """Summarizes one set of values under any weighting. `holds` has flags for each claim."""

    def __init__(
        self, values: Array, holds: Sequence[Array], interval: float, is_cut_off: bool = False
    ) -> None:
        """With `is_cut_off`, an infinite value is one that is not reached, and no overflow."""
        self.values, self.holds, self._is_cut_off = values, holds, is_cut_off
        self._order = np.argsort(values)
        rising = values[self._order]
        self._has_ties = bool((rising[1:] == rising[:-1]).any())  # as a count or an indicator has
        self._levels = {"median": 0.5, "lower": (1 - interval) / 2, "upper": (1 + interval) / 2}

    def probabilities(self, weighting: Weighting) -> Array:
        """A row with that of each claim, and a row of their errors."""
        return np.transpose([self._chance(flags, weighting) for flags in self.holds])

    def _chance(self, flags: Array, weighting: Weighting) -> tuple[float, float]:
        """Return the weight of the flagged draws, and its error.

        Replicates may agree by luck. So the draws beside the first two places where the flags
        turn add to the error. If the flags never turn, the outermost draws do.
        """
        chance, error = weighted_chance(flags, weighting.weights, weighting.error_of_mean)
        turns = np.flatnonzero(np.diff(flags[self._order]))[:2]
        places = turns if len(turns) else [0, len(flags)]
        beside = np.unique(np.add.outer(places, _NEIGHBOURS).clip(0, len(flags) - 1))
        by_luck = np.linalg.norm(weighting.weights[self._order[beside]]) / 2
        return float(chance), float(np.hypot(error, by_luck))

    @np.errstate(all="ignore")
    def row(self, weighting: Weighting) -> dict[str, float]:
        """Each figure and its error. Both are NaN where the draws cannot support them."""
        weighting = weighting.trimmed()
        ranking = self.ranking(weighting)
        figures = self._moments(weighting, ranking)
        for name, level in self._levels.items():
            figures[name] = self._quantile(level, weighting, ranking)
        for position, flags in enumerate(self.holds):
            figures[probability_column(position)] = self._chance(flags, weighting)
        if weighting.weights @ np.isnan(self.values) > _MOST_UNDEFINED:
            figures = dict.fromkeys(figures, _UNKNOWN)
        row = {name: value for name, (value, _) in figures.items()}
        row |= {f"{name}_mcse": error for name, (_, error) in figures.items()}
        return row | {"ess": weight_ess(weighting.weights)}

    def ranking(self, weighting: Weighting) -> Ranking:
        """Of the draws that have any weight."""
        order = self._order[weighting.weights[self._order] > 0]
        return Ranking(self.values[order], weighting.weights[order], self._has_ties)

    def _moments(self, weighting: Weighting, ranking: Ranking) -> dict[str, tuple[float, float]]:
        distances = np.where(weighting.weights > 0, abs(self.values - ranking.quantile(0.5)), 0)
        width = float(ranking.quantile(0.975) - ranking.quantile(0.025))
        supported = supported_moments(distances, weighting.weights, width)
        moments = weighting.moments(self.values)
        figures = {"mean": _UNKNOWN, "sd": _UNKNOWN}
        if supported >= 1:
            figures["mean"] = float(moments.mean), float(moments.mean_error)
        if supported >= 2:
            figures["sd"] = float(moments.sd), float(moments.sd_error)
        return figures

    def _quantile(
        self, level: float, weighting: Weighting, ranking: Ranking
    ) -> tuple[float, float]:
        """A quantile's error is a quarter of its range over two errors of the mass below it."""
        value = float(ranking.quantile(level))
        # Many draws can tie at the top, as those that overflow do.
        is_below = self.values < value if value == ranking.values[-1] else self.values <= value
        margin = 2 * self._chance(is_below, weighting)[1]
        if np.isnan(margin):
            return _UNKNOWN
        low, high = ranking.around(level, margin)
        if low == high:
            return value, 0.0
        is_beyond_the_draws = margin > min(level, 1 - level)
        if self._is_cut_off and high == np.inf and not is_beyond_the_draws:
            return value, 0.0 if value == np.inf else float(value - low) / 2
        if is_beyond_the_draws or not np.isfinite(high - low):
            return _UNKNOWN
        return value, float(high - low) / 4

    def variance_ratio(self, above: Weighting, below: Weighting) -> tuple[float, float]:
        """The variance under one weighting over that under another, and the error of that ratio.

        The two share their draws, so much of their errors cancels.
        """
        variances, terms = [], []  # the terms are those of a variance's relative error
        components = np.zeros((2, max(above.influence.shape[1], below.influence.shape[1])))
        for side, weighting in enumerate([above.trimmed(), below.trimmed()]):
            moments = weighting.moments(self.values)
            variances.append(moments.variance)
            terms.append(weighting.weights * (moments.deviations**2 / moments.variance - 1))
            components[side, : weighting.influence.shape[1]] = terms[side] @ weighting.influence
        ratio = variances[0] / variances[1]
        among_replicates = np.asarray(np.linalg.norm(components[0] - components[1]))
        return float(ratio), float(ratio * _pool_error(among_replicates, terms[0] - terms[1]))
