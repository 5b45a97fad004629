"""The evidence for each a0, and the posterior under other priors for it, by reweighting."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats import qmc

from pymc_npp.analysis.a0_integral import A0Distribution
from pymc_npp.analysis.sensitivity import Question
from pymc_npp.analysis.study import Study
from pymc_npp.common import Array
from pymc_npp.convergence import normalized, weight_ess
from pymc_npp.proposals.fitting import flattened
from pymc_npp.reweight.engine import Explorer

OTHER_PRIORS = {"Beta(1, 3)": (1, 3), "Beta(1, 1)": (1, 1), "Beta(3, 1)": (3, 1)}
_NODES, _FEWEST_EFFECTIVE_NODES, _ROUNDS = 512, 100, 5
_LOWEST_IF_IMPROPER = 0.01


class Evidence:
    """log p(current data | a0), up to a constant. It raises if the history cannot be normalized."""

    def __init__(self, study: Study) -> None:
        self._study, borrowing = study, study.borrowing
        self.lowest = max(study.a0_min, study.posterior.region.lower.max())
        if borrowing.normalizer is None and borrowing.history.improper:
            self.lowest = max(self.lowest, _LOWEST_IF_IMPROPER)

    @cached_property
    def _history(self) -> Explorer:
        study, ones = self._study, np.ones(self._study.sources)
        return study.explore(study.history_target, self.lowest * ones, ones)

    def at(self, a0: Array, served: Array) -> Array:
        """Draws are added as the values in `served` need."""
        normalizer = self._study.borrowing.normalizer
        joint = self._study.posterior.cover(served).estimate(a0).log_c
        if normalizer is None:
            return np.asarray(joint - self._history.cover(served).estimate(a0).log_c)
        return np.asarray(joint - normalizer.curve.log_c(a0))

    def along_diagonal(self) -> pd.Series:
        levels = np.r_[np.geomspace(1e-4, 0.2, 150), np.linspace(0, 1, 201)]
        levels = np.unique(levels.clip(min=self.lowest))
        a0 = np.outer(levels, np.ones(self._study.sources))
        values = self.at(a0, a0[::20])
        return pd.Series(values - values.max(), index=pd.Index(levels, name="a0"))

    def posterior(self, shapes: tuple[float, float]) -> A0Distribution | None:
        """Under one beta prior for every source; None if its nodes cannot be made efficient."""
        study = self._study
        prior = proposal = stats.beta(*shapes)
        for _ in range(_ROUNDS):
            a0 = proposal.ppf(qmc.Sobol(study.sources, seed=study.rng).random(_NODES)).clip(
                1e-12, 1 - 1e-12
            )
            log_weights = (prior.logpdf(a0) - proposal.logpdf(a0)).sum(axis=1)
            log_weights[(a0 < self.lowest).any(axis=1)] = -1e300
            a0 = a0.clip(min=self.lowest)
            log_weights += self.at(a0, a0[:4])
            if log_weights.max() < -1e200:
                return None
            if weight_ess(weights := normalized(log_weights)) >= _FEWEST_EFFECTIVE_NODES:
                return A0Distribution(a0, weights)
            weights = flattened(log_weights, _FEWEST_EFFECTIVE_NODES / 4)
            mean = weights @ a0
            size = np.maximum(0.8 * (mean * (1 - mean) / (weights @ (a0 - mean) ** 2) - 1), 1)
            proposal = stats.beta(mean * size, (1 - mean) * size)
        return None


def under_other_priors(study: Study, evidence: Evidence, question: Question) -> pd.DataFrame:
    """A prior whose posterior could not be found has a row of NaN."""
    found = {name: evidence.posterior(shapes) for name, shapes in OTHER_PRIORS.items()}
    means = [nodes.mean for nodes in found.values() if nodes is not None]
    draws = study.posterior.cover(np.array([np.ones(study.sources), *means]))
    summary, rows = question.summary(study, draws), {}
    for name, nodes in found.items():
        if nodes is not None:
            few = nodes.thinned(_NODES // 2)
            rows[name] = {
                "a0": nodes.mean.mean(),
                **summary.row(draws.mixed(few.values, few.weights)),
            }
    return pd.DataFrame.from_dict(rows, orient="index").reindex(list(found))
