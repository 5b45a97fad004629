"""Integrate over a0, which has few dimensions and a density that is cheap once C is known."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_npp.backend.graphs import Graph
from pymc_npp.common import Array
from pymc_npp.convergence import floored, normalized, weight_ess
from pymc_npp.proposals.fitting import fit_proposal, flattened
from pymc_npp.proposals.student import Margins, Proposal
from pymc_npp.reading.density import Density
from pymc_npp.reading.markers import Mixture, discount_of
from pymc_npp.reading.space import Space
from pymc_npp.reading.target import Evaluation
from pymc_npp.reading.variables import Model
from pymc_npp.reweight.pool import Pool
from pymc_npp.writing.discount import log_prior_of_a0

_ADAPTED = 0.3  # the efficiency from which one more fit is enough
_FEW_SOURCES = 4
_MIXTURE_NODES = 32_768
_LIKE_LOGISTIC = 8.0  # degrees of freedom


@dataclass(frozen=True)
class A0Distribution:
    """Weighted values of a0, and the integral that normalized them."""

    values: Array  # (node, source)
    weights: Array
    log_total: float = 0.0
    stderr: float = 0.0
    informative: Array | None = None  # of a mixture: flags for each node and source

    @property
    def mean(self) -> Array:
        return np.asarray(self.weights @ self.values)

    def thinned(self, count: int) -> "A0Distribution":
        """Keep a few nodes, some of them in the tails, weighted to stand for all."""
        if len(self.weights) <= count:
            return self
        if (
            self.informative is not None
            and len(kinds := np.unique(self.informative, axis=0)) <= count / 8
        ):
            # Each part of a mixture keeps its exact weight.
            chosen = [(self.informative == kind).all(axis=1) for kind in kinds]
            parts = [(self.weights[at].sum(), self.values[at], self.weights[at]) for at in chosen]
            thin = [
                (mass, A0Distribution(v, w / mass).thinned(count // len(kinds)))
                for mass, v, w in parts
                if mass
            ]
            weights = np.concatenate([mass * part.weights for mass, part in thin])
            return A0Distribution(np.vstack([part.values for _, part in thin]), weights)
        order = np.argsort(self.values.sum(axis=1))
        chance = 0.9 * self.weights[order] + 0.1 / len(order)
        picked = np.searchsorted(np.cumsum(chance), (np.arange(count) + 0.5) / count)
        picked, repeats = np.unique(picked, return_counts=True)
        weights = repeats * self.weights[order[picked]] / chance[picked]
        return A0Distribution(self.values[order[picked]], weights / weights.sum())


def mixture_nodes(
    mixture: Mixture, continuous: A0Distribution | None, weights: Array | None = None
) -> A0Distribution:
    """The prior of a mixture. `continuous` is that of its random values."""
    choices = mixture.choices()
    chances = np.exp(mixture.log_chances(choices, weights))
    values, masses, flags = [], [], []
    for choice, chance in zip(choices[chances > 0], chances[chances > 0], strict=True):
        nodes = A0Distribution(mixture.informative[None], np.ones(1))
        if continuous is not None and (choice & mixture.is_random).any():
            nodes = continuous.thinned(_MIXTURE_NODES // len(choices))
        informative = np.where(mixture.is_random, nodes.values, mixture.informative)
        values.append(np.where(choice, informative, mixture.vague))
        masses.append(chance * nodes.weights)
        flags.append(np.tile(choice, (len(nodes.weights), 1)))
    return A0Distribution(np.vstack(values), np.concatenate(masses), informative=np.vstack(flags))


class A0Integrator:
    """Integrates ``prior(a0) * f(a0)`` by adaptive importance sampling."""

    def __init__(self, model: Model, a0: Graph, rng: np.random.Generator) -> None:
        self._space, self._rng = Space(model, [a0]), rng
        discount = discount_of(a0)
        assert discount is not None
        log_prior = log_prior_of_a0(discount, a0, discount.parts).sum()
        self._density = Density(self._space, [log_prior + self._space.log_jacobian()])
        self._evaluate = self._space.evaluator([a0])

    def _transform(self, points: Array) -> Array:
        return self._evaluate(points)[0].reshape(len(points), -1).clip(0, 1)

    def _independent(self, log_density: Callable[[Array], Array]) -> Margins:
        """Many a0 are nearly independent, which one multivariate t follows badly."""
        start = self._space.start
        margins = Margins(start, np.full(len(start), 1.6), _LIKE_LOGISTIC)
        for _ in range(8):
            points = margins.draw(2048, self._rng)
            log_weights = floored(log_density(points), margins.log_density(points))
            weights = flattened(log_weights, 300)
            mean = weights @ points
            scale = np.sqrt(weights @ (points - mean) ** 2 * (1 - 2 / _LIKE_LOGISTIC))
            margins = Margins(mean, scale, _LIKE_LOGISTIC)
            if weight_ess(normalized(log_weights)) > _ADAPTED * len(points):
                break
        return margins

    def integrate(
        self, log_factor: Callable[[Array], Array | float] = lambda a0: 0.0, roughly: bool = False
    ) -> A0Distribution:
        dimension = len(self._space.start)

        def log_density(points: Array) -> Array:
            return self._density.evaluate(points)[0][:, 0] + log_factor(self._transform(points))

        wide = proposal = Proposal(self._space.start, 2.5 * np.eye(dimension), df=3.0)
        for _ in range(8):
            points = proposal.draw(1024, self._rng)
            log_weights = floored(log_density(points), proposal.log_density(points))
            proposal = fit_proposal(points, flattened(log_weights, 100), None)[0]
            if weight_ess(normalized(log_weights)) > _ADAPTED * len(points):
                break

        size = 1024 if roughly else 4096 * min(dimension, 2)
        parts: list[tuple[Proposal | Margins, int]] = [
            (proposal, size),
            (proposal.widened(2), 1024),
            (wide, 1024),
        ]
        if dimension > _FEW_SOURCES:
            parts.append((self._independent(log_density), size))
        pool = Pool(lambda x: Evaluation(log_density(x), np.zeros((len(x), 1)), None), dimension, 1)
        for part, count in parts:
            pool.add_proposal(part, part.draw(count, self._rng))
        draws = pool.solve()
        total = draws.estimate(np.zeros((1, 1)))
        return A0Distribution(
            self._transform(draws.points),
            normalized(draws.log_weights),
            float(total.log_c[0]),
            float(total.stderr[0]),
        )
