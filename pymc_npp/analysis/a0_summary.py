"""The posterior of each a0, with the errors that its nodes and the two curves C and C_D leave."""

import numpy as np
import pandas as pd

from pymc_npp.analysis.study import Study
from pymc_npp.basics.summary import Ranking, WeightedMoments, replicate_error, weighted_chance
from pymc_npp.basics.types import Array


class A0Summary:
    def __init__(self, study: Study) -> None:
        self._study = study
        self._nodes = study.a0_posterior
        parts = [self._nodes.influence]
        normalizer = study.borrowing.normalizer
        if normalizer is not None:
            curves = study.evidence[1], normalizer.curve
            parts += [curve.errors(self._nodes.values) for curve in curves]
        self._influence = np.hstack(parts)

    def _error_of_mean(self, deviations: Array) -> Array:
        return replicate_error(self._nodes.weights * deviations, self._influence)

    def mean_and_error(self, values: Array) -> tuple[float, float]:
        """Of anything that has a value at each node."""
        figures = self._moments(values)
        return figures["mean"], figures["mean_mcse"]

    def _moments(self, values: Array) -> dict[str, float]:
        if (values == values[0]).all():  # so that rounding gives a fixed a0 no spread
            return {"mean": float(values[0]), "mean_mcse": 0.0, "sd": 0.0, "sd_mcse": 0.0}
        moments = WeightedMoments(values, self._nodes.weights, self._error_of_mean)
        return {
            "mean": float(moments.mean),
            "mean_mcse": float(moments.mean_error),
            "sd": float(moments.sd),
            "sd_mcse": float(moments.sd_error),
        }

    def table(self, interval: float) -> pd.DataFrame:
        """With a row for each source."""
        discount = self._study.borrowing.discount
        table = pd.DataFrame([self._row(values, interval) for values in self._nodes.values.T])
        table.insert(0, "prior_mean", discount.mean(self._study.a0_prior))
        if discount.weights is not None:
            flags = np.asarray(self._nodes.informative, dtype=float)
            weights, errors = np.transpose([self.mean_and_error(each) for each in flags.T])
            table["posterior_weight"] = weights.round(12)
            table["posterior_vague_weight"] = 1 - table["posterior_weight"]
            table["posterior_weight_mcse"] = table["posterior_vague_weight_mcse"] = errors
        errors_last = sorted(table, key=lambda column: column.endswith("_mcse"))
        return table[errors_last]

    def _row(self, values: Array, interval: float) -> dict[str, float]:
        row = self._moments(values)
        weights, order = self._nodes.weights, np.argsort(values)
        # A robust mixture has nothing between its nodes.
        ranking = Ranking(values[order], weights[order], is_discrete=True)
        for name, level in (("lower", (1 - interval) / 2), ("upper", (1 + interval) / 2)):
            row[name] = float(ranking.quantile(level))
            _, error = weighted_chance(values <= row[name], weights, self._error_of_mean)
            low, high = ranking.around(level, 2 * float(error))
            row[f"{name}_mcse"] = float(high - low) / 4
        return row
