"""Fill a pool for a model with many effects: propose the other parameters, then the effects.

A draw's proposal density is known at its own rung alone. So draws are pooled by shares that
depend on the likelihood only: at a point, rung k has a share in proportion to its effective
draws times its own normalized target there. Any shares that sum to one keep C unbiased (Veach
and Guibas, 1995).
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_npp.basics.convergence import log_sum_exp, normalized, weight_ess
from pymc_npp.basics.resampling import REPLICATES, replicate_influence
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.adaptation import Rung, adapt
from pymc_npp.normalizer.proposals.fitting import fit_proposal, flattened
from pymc_npp.normalizer.proposals.modes import climb, climbed_on, laplace_proposal
from pymc_npp.normalizer.proposals.student import Margins, Proposal
from pymc_npp.normalizer.reweight.blocks import Block, structure_of_others
from pymc_npp.normalizer.reweight.draws import WeightedDraws, log_sum_over
from pymc_npp.normalizer.reweight.finite import require_finite
from pymc_npp.normalizer.reweight.ladder import Search, spread_at
from pymc_npp.normalizer.reweight.marginal import Marginal
from pymc_npp.normalizer.target import Evaluation, Target

# Building the effects' proposal costs several draws, so each is used this many times.
_DRAWS_EACH = 8
_DRAWS_EACH_IF_NORMAL = 4
_SHARES = (1, 1 / 4, 1 / 8, 1 / 8)  # of the draws asked for, from each proposal of `_draw`
_SAME_RUNG = 0.5  # the sd of the log weights between two a0 that one rung serves
# A second mode counts if it is this many sds from the highest, and lower by less than this.
_RIVAL_DISTANCE = 5.0
_RIVAL_DEPTH = 15.0
_TYPICAL_POINTS = 64
_REFIT_DRAWS_PER_DIMENSION = 50
_MOST_REFIT_DRAWS = 2048
_RESERVED_ELEMENTS = 2**27


class _Batch(NamedTuple):
    a0: Array
    log_weights: Array  # of the base, and divided by the number of draws
    log_likelihood: Array
    replicate: Array
    log_strength: float  # log(effective draws / C(a0))


class BlockRungBuilder:
    """A `Builder` whose rungs propose only the parameters outside a block."""

    def __init__(self, target: Target, block: Block, rng: np.random.Generator) -> None:
        self.target, self.rng, self._block = target, rng, block
        self.rungs: list[Rung] = []
        self.search = Search()
        self.proposed = block.others
        self.serves_groups = False
        self.size = 0
        self._marginals: list[Marginal] = []
        self._batches: list[_Batch] = []
        self._typical = target.starts
        self._each = _DRAWS_EACH_IF_NORMAL if block.is_normal else _DRAWS_EACH
        self._points = np.empty((0, target.dimension), np.float32)
        self._stored = 0
        self._structure = structure_of_others(target, block)

    def first_proposal(self, a0: Array) -> Proposal | None:
        """None if there are several modes, which pooling by the likelihood cannot tell apart."""
        density = Marginal(self.target, self._block, a0, self._typical).smooth
        modes, heights = climb(density, self.target.starts[:, self._block.others], least_gain=0.01)
        top = climbed_on(density, modes[heights.argmax()], step=0.01)
        proposal = laplace_proposal(density, top, df=8.0, step=0.01)
        if proposal is None:
            return Proposal(top, 0.3 * np.eye(len(top)), df=5.0)
        apart = np.linalg.norm(proposal.whiten(modes)[0], axis=1) > _RIVAL_DISTANCE
        [highest], _ = density(top[None])
        rivals = modes[apart & (heights > highest - _RIVAL_DEPTH)]
        for rival in rivals:
            if laplace_proposal(density, rival, df=8.0, step=0.01, strict=True) is not None:
                return None
        return proposal

    def add(self, a0: Array, guess: Proposal, count: int) -> Rung:
        marginal = Marginal(self.target, self._block, a0, self._typical)

        def evaluate(others: Array) -> Evaluation:
            return marginal.draw(others, 1, self.rng)

        size = max(128, 40 * len(self._block.others))
        rung = adapt(evaluate, a0, guess, self._structure, size, self.rng, rounds=8, passable=0.3)
        rung = self._draw(marginal, rung, guess, count)
        if not self.target.surely_finite:
            require_finite(self.target, a0, self._typical)
        self.rungs.append(rung)
        self._marginals.append(marginal)
        return rung

    def improve(self, a0: Array, count: int, draws: WeightedDraws) -> None:
        [a0] = a0
        distances = [spread_at(rung, a0 - rung.a0) for rung in self.rungs]
        nearest = int(np.argmin(distances))
        rung = self.rungs[nearest]
        if distances[nearest] < _SAME_RUNG:
            gaps = self._for_the_gaps(draws, a0) or rung.proposal
            self.rungs[nearest] = self._draw(self._marginals[nearest], rung, gaps, count)
            return
        self._typical = draws.sample(a0, _TYPICAL_POINTS, self.rng)
        self.add(a0, rung.proposal, count)

    def _for_the_gaps(self, draws: WeightedDraws, a0: Array) -> Proposal | None:
        """Fit the draws that cause the variance at a0, which lie where the proposals are thin."""
        dimension = len(self.proposed)
        weights = flattened(2 * draws.log_weights_at(a0), 20 * dimension * self._each)
        picked = self.rng.choice(len(weights), 100 * dimension, p=weights)
        others = draws.points[picked[:, None], self.proposed].astype(float)
        with suppress(np.linalg.LinAlgError):
            return fit_proposal(others, np.ones(len(others)), None)[0]
        return None

    def _draw(self, marginal: Marginal, rung: Rung, second: Proposal, count: int) -> Rung:
        """Pool about `count` draws. Returns the rung with its proposal refitted to them.

        No other rung makes up for a tail that this one misses. So some draws come from a `second`
        proposal, and some from wider ones, with the fitted dependence and without it.
        """
        proposals: list[Proposal | Margins] = [
            rung.proposal,
            second,
            replace(rung.proposal, df=2.0).widened(1.5),
            Margins.of(rung.proposal.draw(_TYPICAL_POINTS * 4, self.rng)),
        ]
        parts = [
            proposal.draw(max(1, int(count * share) // self._each), self.rng)
            for proposal, share in zip(proposals, _SHARES, strict=True)
        ]
        others = np.vstack(parts)
        pairs = zip(proposals, parts, strict=True)
        heights = [np.log(len(part) * self._each) + q.log_density(others) for q, part in pairs]
        log_proposed = np.logaddexp.reduce(heights)
        replicate = np.concatenate([np.arange(len(p)) * REPLICATES // len(p) for p in parts])
        points = self._room_for(len(others) * self._each)
        values = marginal.draw(others, self._each, self.rng, points)
        with np.errstate(invalid="ignore"):
            log_weights = values.log_base - np.repeat(log_proposed, self._each)
        kept = np.isfinite(log_weights)
        self.size += len(points)
        if not kept.any():
            return rung
        if not kept.all():
            # In place, since `points` is a view of the store.
            points[: kept.sum()] = points[kept]
            points = points[: kept.sum()]
        self._stored += len(points)
        log_weights, log_likelihood = log_weights[kept], values.log_likelihood[kept]
        at_rung = log_weights + log_likelihood @ rung.a0
        weights = normalized(at_rung)
        self._typical = self.rng.choice(points, _TYPICAL_POINTS, p=weights).astype(float)
        log_strength = np.log(weight_ess(weights)) - log_sum_exp(at_rung)
        replicate = np.repeat(replicate, self._each)[kept]
        self._batches.append(_Batch(rung.a0, log_weights, log_likelihood, replicate, log_strength))
        # A value of the others has the weight of all the points that complete it.
        totals = np.bincount(np.flatnonzero(kept) // self._each, weights, len(others))
        return self._refitted(rung, others, totals)

    def _refitted(self, rung: Rung, others: Array, weights: Array) -> Rung:
        """Fit the rung's proposal to weighted values of the others, if they are enough."""
        least_ess = _REFIT_DRAWS_PER_DIMENSION * others.shape[1]
        if len(others) < 2 * least_ess:
            return rung
        weights = flattened(np.log(weights + 1e-300), least_ess)
        some = self.rng.permutation(len(others))[:_MOST_REFIT_DRAWS]
        with suppress(np.linalg.LinAlgError):
            refitted, _ = fit_proposal(others[some], weights[some], None, self._structure)
            return rung._replace(proposal=refitted)
        return rung

    def _room_for(self, count: int) -> Array:
        """Points are most of the memory, so they go into one array, untouched until it is used."""
        dimension = self.target.dimension
        end = self._stored + count
        if end > len(self._points):
            rows = max(2 * end, _RESERVED_ELEMENTS // dimension)
            larger = np.empty((rows, dimension), np.float32)
            larger[: self._stored] = self._points[: self._stored]
            self._points = larger
        return self._points[self._stored : end]

    def solve(self) -> WeightedDraws:
        batches = self._batches
        a0 = np.array([b.a0 for b in batches])
        log_strengths = np.array([b.log_strength for b in batches])
        log_likelihood = np.concatenate([b.log_likelihood for b in batches])
        # A point keeps the share of its weight that its own batch has among all the batches.
        own = [b.log_weights + (b.log_strength + b.log_likelihood @ b.a0) for b in batches]
        log_weights = np.concatenate(own) - log_sum_over(log_strengths, a0, log_likelihood)
        influence = replicate_influence(np.concatenate([b.replicate for b in batches]))
        return WeightedDraws(self._points[: self._stored], log_likelihood, log_weights, influence)

    def unbridged(self) -> None:
        return None
