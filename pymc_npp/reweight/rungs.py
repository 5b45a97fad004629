"""Find a proposal for the target at one a0, and add its draws to the pool."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_npp.backend.sampler import Chains
from pymc_npp.common import Array
from pymc_npp.convergence import largest_rhat, normalized, weight_ess
from pymc_npp.proposals.fitting import fit_proposal, flattened
from pymc_npp.proposals.student import Proposal
from pymc_npp.reading.target import Evaluation, Target, is_finite
from pymc_npp.reweight.finite import InfiniteIntegralError, require_finite
from pymc_npp.reweight.pool import Pool

CHAINS = 4
# Efficiencies of a proposal: good enough to skip NUTS, and too poor to go without its draws.
GOOD = 0.45
_POOR = 0.2


class ChainCheck(NamedTuple):
    a0: Array
    rhat: float
    divergent_share: float


@dataclass(frozen=True)
class Rung:
    a0: Array
    proposal: Proposal
    efficiency: float  # effective draws per draw of the proposal
    sample: Array  # roughly from the target
    log_likelihood: Array  # of the sample


class RungBuilder:
    def __init__(self, target: Target, sources: int, rng: np.random.Generator) -> None:
        self.target = target
        self.rng = rng
        self.pool = Pool(target.dimension, sources)
        self.rungs: list[Rung] = []
        self.chain_checks: list[ChainCheck] = []
        self._pilot_size = max(256, 24 * target.dimension)

    def add(self, a0: Array, guess: Proposal, count: int) -> Rung:
        """Adapt `guess` to the target at a0, by NUTS if need be, and pool `count` draws."""
        rung = self.adapt(a0, guess)
        # In few dimensions a proposal has nowhere to miss mass, and an inefficient one still wins.
        if rung.efficiency < min(GOOD, 0.08 * self.target.dimension):
            rung = self._learn_from_chains(rung, count)
        if not self.target.surely_finite:
            require_finite(self.target, a0, rung.sample)
        self.draw_from(rung.proposal, count)
        self.rungs.append(rung)
        return rung

    def draw_from(self, proposal: Proposal, count: int) -> None:
        points = proposal.draw(count, self.rng)
        self.pool.add_proposal(proposal, points, self.target.evaluate(points, None))

    def fit_draws(self, a0: Array, points: Array) -> tuple[Proposal, Proposal, Evaluation]:
        """Fit a proposal to equally weighted draws of the target."""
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
                f"NUTS could not move through the parameters at a0 = {np.round(a0, 6).tolist()}. "
                "Check that the model samples by itself; rescaled covariates, tighter priors or "
                "an initval may help."
            ) from None

    def adapt(self, a0: Array, proposal: Proposal) -> Rung:
        """Improve a proposal from its own weighted draws. None of them enters the pool."""
        best = None
        for _ in range(4):
            points = proposal.draw(self._pilot_size, self.rng)
            values = self.target.evaluate(points, a0)
            log_density = values.log_density(a0)
            with np.errstate(invalid="ignore"):
                log_weights = log_density - proposal.log_density(points)
            log_weights[~np.isfinite(log_weights)] = -1e300
            weights = normalized(log_weights)
            efficiency = weight_ess(weights) / len(points)
            picked = self.rng.choice(len(points), size=self._pilot_size, p=weights)
            rung = Rung(a0, proposal, efficiency, points[picked], values.log_likelihood[picked])
            stalled = best is not None and 0.1 < efficiency < 1.1 * best.efficiency
            if best is None or efficiency > best.efficiency:
                best = rung
            try:
                proposal, half_fit = fit_proposal(
                    points,
                    flattened(log_weights, len(points) / 8),
                    values.gradient,
                    self.target.structure,
                )
            except np.linalg.LinAlgError:
                break
            if efficiency > 0.3:
                held = slice(len(points) // 2, None)
                log_c = special.logsumexp(log_weights) - np.log(len(points))
                predicted = _efficiency(
                    half_fit, points[held], log_density[held] - log_c, weights[held]
                )
                if predicted > max(GOOD, 0.9 * efficiency):
                    return Rung(a0, proposal, predicted, rung.sample, rung.log_likelihood)
            if stalled or efficiency > 0.7:
                break
        assert best is not None
        return best

    def _learn_from_chains(self, rung: Rung, count: int) -> Rung:
        """Fit to NUTS draws; where even that fit is poor, pool further draws as a bridge."""
        a0 = rung.a0
        chains = self._run_chains(rung, max(100, 5 * self.target.dimension))
        points = chains.points.reshape(-1, self.target.dimension)
        proposal, half_fit, values = self.fit_draws(a0, points)

        pilot = proposal.draw(self._pilot_size, self.rng)
        with np.errstate(invalid="ignore"):
            log_weights = self.target.log_density(pilot, a0)
            log_weights -= proposal.log_density(pilot)
        log_weights[~np.isfinite(log_weights)] = -1e300
        log_c = float(special.logsumexp(log_weights) - np.log(len(pilot)))
        held = slice(len(points) // 2, None)
        log_density = values.log_density(a0)[held]
        # Judged on the chains' draws, which reach the tails that the proposal misses.
        efficiency = min(
            _efficiency(half_fit, points[held], log_density - log_c, np.ones(len(log_density))),
            weight_ess(normalized(log_weights)) / len(pilot),
        )
        rung = Rung(a0, proposal, efficiency, points, values.log_likelihood)
        if efficiency < min(_POOR, 0.03 * self.target.dimension):
            guess = np.median(log_density - half_fit.log_density(points[held]))
            self._bridge(rung, max(200, count // (2 * CHAINS)) // 4 * 4, float(guess))
        return rung

    def _bridge(self, rung: Rung, draws: int, log_c_guess: float) -> None:
        chains = self._run_chains(rung, draws)
        points = chains.points.reshape(-1, self.target.dimension)
        values = self.target.evaluate(points, None)
        self.pool.add_chains(rung.a0, points, values, log_c_guess)
        watched = np.column_stack(
            [values.log_density(rung.a0), values.log_base, points[:, self.target.structure.pivots]]
        )
        watched = watched[:, np.ptp(watched, axis=0) > 0]
        rhat = largest_rhat(watched.reshape(CHAINS, draws, -1)) if watched.size else np.inf
        self.chain_checks.append(ChainCheck(rung.a0, rhat, chains.divergent_share))

    def _run_chains(self, rung: Rung, draws: int) -> Chains:
        shape = (CHAINS, draws, self.target.dimension)
        if not rung.a0.any() and self.target.draw_base is not None:
            exact = self.target.draw_base(CHAINS * draws, self.rng)
            if exact is not None:
                return Chains(exact.reshape(shape), 0.0)
        density = self.target.density_at(rung.a0)
        candidates = np.vstack([self.rng.permutation(rung.sample)[:40], self.target.starts])
        usable = [x for x in candidates if is_finite(density, x)]
        starts = np.array((usable * CHAINS)[:CHAINS])
        return self.run_whitened(rung.a0, rung.proposal, starts, tune=80, draws=draws)

    def run_whitened(
        self, a0: Array, proposal: Proposal, starts: Array, tune: int, draws: int
    ) -> Chains:
        """Run NUTS in the coordinates where the proposal is spherical."""
        density = proposal.whitened(self.target.density_at(a0))
        with np.errstate(all="ignore"):
            spherical = proposal.whiten(starts)[0]
            chains = self.target.sample(density, spherical, tune=tune, draws=draws, rng=self.rng)
            return chains._replace(points=proposal.color(chains.points))


def _efficiency(proposal: Proposal, points: Array, log_target: Array, weights: Array) -> float:
    """Return 1 / E_p[p / q], from weighted draws of the normalized target p."""
    used = weights > 1e-12
    if not used.any():
        return 0.0
    log_ratio = log_target[used] - proposal.log_density(points[used])
    log_mean = special.logsumexp(log_ratio, b=weights[used] / weights[used].sum())
    return float(np.exp(-max(log_mean, 0.0)))
