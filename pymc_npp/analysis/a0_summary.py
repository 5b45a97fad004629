"""The posterior of each a0, with the errors that its nodes and the two curves C and C_D leave."""

import numpy as np
import pandas as pd

from pymc_npp.analysis.study import Study
from pymc_npp.analysis.weighted import Ranking
from pymc_npp.basics.types import Array


class A0Summary:
    def __init__(self, study: Study) -> None:
        self._study, self._nodes = study, study.a0_posterior
        parts = [self._nodes.influence]
        if (normalizer := study.borrowing.normalizer) is not None:
            parts += [c.errors(self._nodes.values) for c in (study.evidence[1], normalizer.curve)]
        self._influence = np.hstack(parts)

    def mean_and_error(self, values: Array) -> tuple[float, float]:
        """Of anything that has a value at each node."""
        if (values == values[0]).all():
            return float(values[0]), 0.0
        weights = self._nodes.weights
        mean = weights @ values
        return float(mean), float(np.linalg.norm((weights * (values - mean)) @ self._influence))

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
        return table[sorted(table, key=lambda column: column.endswith("_mcse"))]

    def _row(self, values: Array, interval: float) -> dict[str, float]:
        row = {}
        row["mean"], row["mean_mcse"] = self.mean_and_error(values)
        variance, error = self.mean_and_error((values - row["mean"]) ** 2)
        row["sd"] = np.sqrt(variance)
        row["sd_mcse"] = error / (2 * row["sd"]) if variance else 0.0
        order = np.argsort(values)
        ranking = Ranking(values[order], np.cumsum(self._nodes.weights[order]))
        for name, level in (("lower", (1 - interval) / 2), ("upper", (1 + interval) / 2)):
            row[name] = ranking.quantile(level)
            margin = 2 * self.mean_and_error(1.0 * (values <= row[name]))[1]
            # Not interpolated, since a robust mixture has nothing between its nodes.
            low, high = ranking.quantile(level - margin), ranking.quantile(level + margin)
            row[f"{name}_mcse"] = (high - low) / 4
        return row
