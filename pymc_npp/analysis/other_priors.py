"""The evidence for each a0, and the posterior under other priors for it, by reweighting."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats import qmc

from pymc_npp.analysis.question import Question
from pymc_npp.analysis.study import Study
from pymc_npp.analysis.weighted import Weighting
from pymc_npp.basics.convergence import weight_ess
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.resampling import REPLICATES, SOBOL_BITS, shifted
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.fitting import flattened
from pymc_npp.normalizer.reweight.engine import Explorer

OTHER_PRIORS = {"Beta(1, 3)": (1, 3), "Beta(1, 1)": (1, 1), "Beta(3, 1)": (3, 1)}
_NODES = 512
_LEAST_EFFICIENCY = 0.2  # the share of the nodes that must be effective
_ROUNDS = 5  # of refitting the nodes' proposal
_LOWEST_IF_IMPROPER = 0.01  # a0, if the initial prior is improper
_FLAT = 0.05  # a range of the log evidence that favours nothing


class EvidenceCurve:
    """log p(current data | a0), up to a constant. It raises if the history cannot be normalized."""

    def __init__(self, study: Study) -> None:
        self._study = study
        borrowing = study.borrowing
        self.lowest = max(study.a0_min, study.posterior.region.lower.max())
        if borrowing.normalizer is None and borrowing.history.improper:
            self.lowest = max(self.lowest, _LOWEST_IF_IMPROPER)

    @cached_property
    def _history(self) -> Explorer:
        study = self._study
        ones = np.ones(study.sources)
        return study.explore("the history", study.history_target, self.lowest * ones, ones)

    def log_c(self, a0: Array, served: Array) -> tuple[Array, Array]:
        """Return log C and its errors. With no normalizer, draws are made for the a0 `served`."""
        normalizer = self._study.borrowing.normalizer
        if normalizer is None:
            return self._history.cover(served).estimate(a0)[:2]
        return normalizer.curve.log_c(a0), normalizer.curve.errors(a0)

    def favoured(self) -> float | None:
        """The best a0, if all sources share one. None if the evidence is flat, within its error."""
        levels = np.r_[np.geomspace(1e-4, 0.2, 150), np.linspace(0, 1, 201)]
        a0 = np.outer(np.unique(levels.clip(min=self.lowest)), np.ones(self._study.sources))
        joint = self._study.posterior.cover(a0[::20]).estimate(a0)
        log_c, errors = self.log_c(a0, a0[::20])
        heights = joint.log_c - log_c
        error = np.linalg.norm(np.hstack([joint.errors, errors]), axis=1)
        is_flat = (heights - 3 * error).max() < (heights + 3 * error).min() + _FLAT
        return None if is_flat else float(a0[heights.argmax(), 0])

    def nodes(self, shapes: tuple[float, float]) -> tuple[Nodes, Nodes] | None:
        """One beta prior for every source, divided by C, and its posterior; None if that fails."""
        study = self._study
        prior = proposal = stats.beta(*shapes)
        power = round(np.log2(_NODES * study.effort / REPLICATES))
        net = qmc.Sobol(study.sources, bits=SOBOL_BITS, seed=study.rng).random_base2(power)
        for _ in range(_ROUNDS):
            levels = np.concatenate(shifted(net, REPLICATES, study.rng))
            a0 = proposal.ppf(levels).clip(1e-12, 1 - 1e-12)
            # The prior is cut off below the lowest a0, so its nodes are moved above that.
            moved = self.lowest + (1 - self.lowest) * a0
            log_weights = (prior.logpdf(moved) - proposal.logpdf(a0)).sum(axis=1)
            nodes = Nodes(moved, log_weights, np.arange(len(a0)) // len(net))
            joint = study.posterior.cover(moved[:4]).estimate(moved).log_c
            found = nodes.tilted(joint - self.log_c(moved, moved[:4])[0])
            if weight_ess(found.weights) >= _LEAST_EFFICIENCY * len(a0):
                return found.tilted(-joint), found
            weights = flattened(found.log_weights, _LEAST_EFFICIENCY * len(a0) / 4)
            proposal = _wider_beta(a0, weights)
        return None

    def under_other_priors(self, question: Question) -> pd.DataFrame:
        """A prior whose posterior could not be found has a row of NaN."""
        study = self._study
        tried = {name: self.nodes(shapes) for name, shapes in OTHER_PRIORS.items()}
        found = {name: nodes for name, nodes in tried.items() if nodes is not None}
        served = [np.ones(study.sources), *(posterior.mean for _, posterior in found.values())]
        draws = study.posterior.cover(np.array(served))
        summary = question.summary(study, draws)
        rows = {}
        for name, (divided, posterior) in found.items():
            errors = self.log_c(divided.values, posterior.mean[None])[1]
            row = summary.row(Weighting.over(draws, divided, np.zeros(1), errors))
            # The nodes and C have errors, and so has C_D, which these draws give.
            parts = [posterior.influence, errors, draws.estimate(posterior.values).errors]
            of_nodes = Weighting(posterior.weights, np.hstack(parts))
            a0 = of_nodes.moments(posterior.values.mean(axis=1))
            rows[name] = {"a0": float(a0.mean), **row, "a0_mcse": float(a0.mean_error)}
        return pd.DataFrame.from_dict(rows, orient="index").reindex(list(OTHER_PRIORS))


def _wider_beta(a0: Array, weights: Array) -> Any:
    """For each source, a beta with the mean of these weighted a0, and a little more spread."""
    mean = weights @ a0
    variance = weights @ (a0 - mean) ** 2
    size = np.maximum(0.8 * (mean * (1 - mean) / variance - 1), 1)
    return stats.beta(mean * size, (1 - mean) * size)
