"""Fill a pool from proposals for all the parameters jointly, with chains where those are poor."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from pymc_npp.basics.convergence import floored, largest_rhat, log_sum_exp, normalized, weight_ess
from pymc_npp.basics.nuts import Chains
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.adaptation import GOOD_EFFICIENCY, Rung, adapt, efficiency_of
from pymc_npp.normalizer.proposals.fitting import fit_proposal, flattened
from pymc_npp.normalizer.proposals.hamiltonian import run_chains
from pymc_npp.normalizer.proposals.modes import laplace_proposal
from pymc_npp.normalizer.proposals.student import Proposal
from pymc_npp.normalizer.reweight.draws import WeightedDraws, log_sum_over
from pymc_npp.normalizer.reweight.finite import InfiniteIntegralError, require_finite
from pymc_npp.normalizer.reweight.ladder import Search
from pymc_npp.normalizer.reweight.pool import Pool
from pymc_npp.normalizer.target import Evaluation, Target

_CHAINS = 32
_BRIDGE_DRAWS = 64  # of each chain
_PILOT_DRAWS_PER_DIMENSION, _SMALLEST_PILOT, _LARGEST_PILOT = 24, 256, 4096
# Below this efficiency a proposal is refitted to chains, which reach what it misses.
_NEEDS_CHAINS = 0.1
# Below an efficiency that depends on the dimension, the chains' draws join the pool as well. In
# tens of dimensions a proposal can miss a tail and show no heavy weight. Beyond that, low
# efficiency is ordinary. A larger pilot is no substitute: it passes, and still misses the tail.
_BRIDGE_DIMENSIONS = (10, 14, 30, 60)
_BRIDGE_EFFICIENCIES = (0.02, 0.25, 0.25, 0.05)
# An old proposal is drawn from again if it cuts the variance by this share of the ideal cut.
_USEFUL = 0.5
_USEFUL_BESIDE_GAPS = 0.7  # where the alternative is a proposal fitted to the pool's gaps
_USEFUL_AMONG_MODES = 0.1  # one new proposal cannot serve separate modes
# The largest dimension in which proposals are fitted to the gaps. In more, a fit to the heaviest
# draws fits their luck, which biases C downward.
_GAPS_UP_TO = 10
_MOST_WARM_UPS = 6
_FIRST_DF = 14.0  # of the proposal that a walk starts from


def _even_mixture(a0: Array, draws: WeightedDraws) -> tuple[Callable[[Array], Array], Array]:
    """Make one log likelihood, whose posterior is an even mixture of those at the rows of a0.

        log L = log sum_k exp(a0_k @ l) / C(a0_k)

    Returns it as a function of the sources' l, and the draws' log weights under it.
    """
    if len(a0) == 1:
        return lambda log_likelihood: log_likelihood @ a0[0], draws.log_weights_at(a0[0])
    offsets = -draws.estimate(a0).log_c
    log_weights, _ = draws.over(a0, offsets, columns=np.empty((len(a0), 0)))
    return partial(log_sum_over, offsets, a0), log_weights


class RungBuilder:
    """A `Builder` whose rungs propose all the parameters."""

    def __init__(self, target: Target, lowest: Array, rng: np.random.Generator) -> None:
        """`lowest` is the a0 at which the walk down will end."""
        self.target, self.rng, self._lowest = target, rng, lowest
        self.pool = Pool(lambda x: target.evaluate(x, None), target.dimension, len(lowest))
        self.rungs: list[Rung] = []
        self.search = Search()
        self.proposed = np.arange(target.dimension)
        self._needs_bridge = float(
            np.interp(target.dimension, _BRIDGE_DIMENSIONS, _BRIDGE_EFFICIENCIES)
        )
        wanted = _PILOT_DRAWS_PER_DIMENSION * target.dimension
        self._pilot_size = int(np.clip(wanted, _SMALLEST_PILOT, _LARGEST_PILOT))

    @property
    def size(self) -> int:
        return self.pool.size

    @property
    def serves_groups(self) -> bool:
        return self.target.dimension <= _GAPS_UP_TO and self.search.modes == 1

    def solve(self) -> WeightedDraws:
        draws = self.pool.solve()
        self.search.misfits = self.pool.chain_misfits.tolist()
        return draws

    def unbridged(self) -> tuple[Array, WeightedDraws] | None:
        return (self.pool.chain_a0, self.pool.proposals_only()) if self.search.rhats else None

    def first_proposal(self, a0: Array, mode: Array) -> Proposal:
        """Start from Laplace's normal, or where that fails, from chains that leave the mode."""
        density = self.target.at(a0)
        proposal = laplace_proposal(density, mode, _FIRST_DF)
        if proposal is not None:
            rung = self._adapt(a0, proposal)
            if rung.efficiency > GOOD_EFFICIENCY / 2:
                return rung.proposal
        starts = np.resize(self.target.starts, (_CHAINS, len(mode)))
        if proposal is None or laplace_proposal(density, mode, _FIRST_DF, strict=True) is None:
            # The point is no true mode, so half of the chains start elsewhere.
            proposal = Proposal(mode, 0.3 * np.eye(len(mode)), _FIRST_DF)
            starts[: _CHAINS // 2] = mode
        else:
            starts[:] = mode
        for _ in range(_MOST_WARM_UPS):
            chains = run_chains(density, proposal, starts, tune=25, draws=32, rng=self.rng).points
            heights = self.target.log_density(chains[:, -1], a0)
            # Chains that are still far below the rest start again from the others.
            arrived = heights > np.quantile(heights, 0.75) - 10 - 2 * len(mode) ** 0.5
            starts = np.resize(chains[arrived, -1], starts.shape)
            proposal = self._fit(a0, chains[arrived].reshape(-1, len(mode)))[0]
            if self._adapt(a0, proposal, rounds=1).efficiency > _NEEDS_CHAINS:
                return proposal
        chains = run_chains(density, proposal, starts, tune=25, draws=128, rng=self.rng).points
        self.search.first_rhat = self._rhat(a0, chains)
        return self._fit(a0, chains[:, ::4].reshape(-1, len(mode)))[0]

    def add(self, a0: Array, guess: Proposal, count: int) -> Rung:
        exact = self._exact_draws(a0, self._pilot_size)
        if exact is not None:
            guess = self._fit(a0, exact)[0]
        rung = self._adapt(a0, guess)
        if rung.efficiency < max(_NEEDS_CHAINS, self._needs_bridge):
            rung = self._learn_from_chains(rung)
        if not self.target.surely_finite:
            require_finite(self.target, a0, rung.sample)
        self.draw_from(rung.proposal, count)
        if np.array_equal(a0, self._lowest):
            # Every other rung has a wider one below it, to cover its tails.
            self.draw_from(replace(rung.proposal, df=1.5).widened(2), count)
        self.rungs.append(rung)
        return rung

    def draw_from(self, proposal: Proposal, count: int) -> None:
        self.pool.add_proposal(proposal, proposal.draw(count, self.rng))

    def improve(self, a0: Array, count: int, draws: WeightedDraws) -> None:
        likelihood, log_weights = _even_mixture(a0, draws)
        weights = normalized(log_weights)
        rung, usefulness = self._most_useful_rung(draws, weights, count)
        if self.serves_groups:
            if usefulness <= _USEFUL_BESIDE_GAPS:
                # Draws above this weight lie where the proposals so far are too thin.
                typical = log_sum_exp(log_weights) - np.log(weight_ess(weights))
                log_weights += special.log_expit(log_weights - typical)
                guess = self._from_pool(draws, log_weights, rung.proposal)
                rung = self._for_gaps(a0[0], likelihood, guess, typical)
                self.rungs.append(rung)
        elif usefulness <= (_USEFUL if self.search.modes == 1 else _USEFUL_AMONG_MODES):
            guess = self._from_pool(draws, log_weights, rung.proposal)
            rung = self._adapt(a0[0], guess, rounds=2)
            self.rungs.append(rung)
        self.draw_from(rung.proposal, count)

    def _from_pool(self, draws: WeightedDraws, log_weights: Array, otherwise: Proposal) -> Proposal:
        """Fit a first guess to the pool's draws under these weights, if they allow it."""
        size = 2 * self._pilot_size
        chances = flattened(log_weights, least_ess=10 * self.target.dimension)
        points = self.rng.choice(draws.points, size, p=chances)
        with suppress(np.linalg.LinAlgError):
            return fit_proposal(points, np.full(size, 1 / size), None, self.target.structure)[0]
        return otherwise

    def _for_gaps(
        self, a0: Array, likelihood: Callable[[Array], Array], guess: Proposal, typical: float
    ) -> Rung:
        """Adapt to the part of the target where log weights would be above `typical`."""

        def evaluate(points: Array) -> Evaluation:
            values = self.target.evaluate(points, None)
            log_target = values.log_base + likelihood(values.log_likelihood)
            excess = floored(log_target, self.pool.log_proposed(points)) - typical
            log_target += special.log_expit(excess)
            # All of the density is in the base, so a0 has no effect.
            return Evaluation(log_target, np.zeros_like(values.log_likelihood))

        size = 2 * self._pilot_size
        return adapt(evaluate, a0, guess, self.target.structure, size, self.rng, rounds=1)

    def _most_useful_rung(
        self, draws: WeightedDraws, weights: Array, count: int
    ) -> tuple[Rung, float]:
        """Find the proposal whose further draws would cut the variance most.

        Returns it with that cut, as a share of the cut from draws of the target itself.
        """
        # Each draw adds to the variance in proportion to its squared weight.
        picked = self.rng.choice(len(weights), size=128, p=weights**2 / (weights @ weights))
        points = draws.points[picked]
        log_pooled = self.pool.log_base[picked] - draws.log_weights[picked]
        cuts = [
            special.expit(np.log(count) + rung.proposal.log_density(points) - log_pooled).mean()
            for rung in self.rungs
        ]
        ideal = np.mean(1 - 1 / (1 + count * weights[picked]))
        return self.rungs[int(np.argmax(cuts))], float(max(cuts) / ideal)

    def _adapt(self, a0: Array, proposal: Proposal, rounds: int = 4) -> Rung:
        def evaluate(points: Array) -> Evaluation:
            return self.target.evaluate(points, a0)

        structure = self.target.structure
        return adapt(evaluate, a0, proposal, structure, self._pilot_size, self.rng, rounds)

    def _fit(self, a0: Array, points: Array) -> tuple[Proposal, Proposal, Evaluation]:
        """Fit equally weighted draws. Returns both fits of `fit_proposal`, and the target there."""
        if not self.target.surely_finite:
            require_finite(self.target, a0, points)
        values = self.target.evaluate(points, a0)
        weights = np.full(len(points), 1 / len(points))
        try:
            return *fit_proposal(points, weights, values.gradient, self.target.structure), values
        except np.linalg.LinAlgError:
            if not self.target.surely_finite:
                raise InfiniteIntegralError(a0) from None
            raise ValueError(
                f"The chains could not move through the parameters at a0 = {a0.max():.3g}. Check "
                "that the model samples by itself; rescaled covariates, tighter priors, an "
                "initval or an a0_min above that value may help."
            ) from None

    def _learn_from_chains(self, rung: Rung) -> Rung:
        """Refit a poor proposal to chains. If it stays poor, pool the draws of chains as well."""
        a0, dimension = rung.a0, self.target.dimension
        chains = self._run_chains(rung, max(16, dimension // 2))
        points = chains.points.reshape(-1, dimension)
        proposal, half_fit, values = self._fit(a0, points)

        pilot = proposal.draw(self._pilot_size, self.rng)
        log_weights = floored(self.target.log_density(pilot, a0), proposal.log_density(pilot))
        log_c = float(log_sum_exp(log_weights) - np.log(len(pilot)))
        held = slice(len(points) // 2, None)
        log_density = values.log_density(a0)[held]
        # Judged on the chains' draws, which reach the tails that the proposal misses.
        efficiency = min(
            efficiency_of(half_fit, points[held], log_density - log_c, np.ones(len(log_density))),
            weight_ess(normalized(log_weights)) / len(pilot),
        )
        rung = Rung(a0, proposal, efficiency, points, values.log_likelihood)
        if efficiency < self._needs_bridge:
            chains = self._run_chains(rung, _BRIDGE_DRAWS)
            log_c_guess = float(np.median(log_density - half_fit.log_density(points[held])))
            self.pool.add_chains(a0, chains.points.reshape(-1, dimension), log_c_guess)
            self.search.rhats.append(self._rhat(a0, chains.points))
            self.search.divergent_shares.append(chains.divergent_share)
        return rung

    def _rhat(self, a0: Array, chains: Array) -> float:
        points = chains.reshape(-1, self.target.dimension)
        values = self.target.evaluate(points, None)
        pivots = points[:, self.target.structure.pivots]
        watched = np.column_stack([values.log_density(a0), values.log_base, pivots])
        watched = watched[:, np.ptp(watched, axis=0) > 0]
        return largest_rhat(watched.reshape(*chains.shape[:2], -1)) if watched.size else np.inf

    def _exact_draws(self, a0: Array, count: int) -> Array | None:
        """Independent draws of the target, which can be had only where it is the prior."""
        if a0.any() or self.target.draw_base is None:
            return None
        return self.target.draw_base(count, self.rng)

    def _run_chains(self, rung: Rung, draws: int) -> Chains:
        exact = self._exact_draws(rung.a0, _CHAINS * draws)
        if exact is not None:
            return Chains(exact.reshape(_CHAINS, draws, -1), divergent_share=0.0)
        density = self.target.at(rung.a0)
        from_rung = self.rng.permutation(rung.sample)[: 2 * _CHAINS]
        candidates = np.vstack([from_rung, self.target.starts])
        heights, gradients = density(candidates)
        usable = candidates[np.isfinite(heights) & np.isfinite(gradients).all(axis=1)]
        starts = np.resize(usable, (_CHAINS, self.target.dimension))
        return run_chains(density, rung.proposal, starts, tune=12, draws=draws, rng=self.rng)
