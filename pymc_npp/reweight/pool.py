"""Pool draws from proposals and chains into one weighted sample, good for every a0.

With N_q draws from each normalized proposal q, and N_k from each chain of the target p_k, a
point's weight is ``base(x) / (sum N_q q(x) + sum N_k p_k(x) / C_k)``. The unknown C_k solve the
multistate bridge (MBAR) equations. Then ``C(a0) = sum w_i exp(a0 @ l_i)``.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from pymc_npp.common import Array
from pymc_npp.convergence import normalized
from pymc_npp.proposals.student import REPLICATES, Proposal
from pymc_npp.reading.target import Evaluation

# Turns replicate deviations into components whose root sum of squares is a standard error,
# widened so that two of them cover 95% although they come from few replicates.
_ERROR_SCALE = stats.t.ppf(0.975, REPLICATES - 1) / 1.96 / np.sqrt(REPLICATES * (REPLICATES - 1))
_BLOCK_ELEMENTS = 1_000_000


def replicate_influence(replicate: Array) -> Array:
    """Return the influence of independent draws, given the replicate that each is in."""
    return np.asarray(
        (REPLICATES * (replicate[:, None] == np.arange(REPLICATES)) - 1) * _ERROR_SCALE
    )


class Estimates(NamedTuple):
    log_c: Array
    errors: Array  # (a0, replicate)
    ess: Array

    @property
    def stderr(self) -> Array:
        return np.asarray(np.linalg.norm(self.errors, axis=-1))


@dataclass(frozen=True)
class WeightedDraws:
    """Weighted points. ``weights_at(a0) @ influence`` are the error components of log C(a0)."""

    points: Array
    log_likelihood: Array
    log_weights: Array
    influence: Array  # (point, replicate)

    def log_weights_at(self, a0: Array) -> Array:
        return self.log_weights + self.log_likelihood @ a0

    def weights_at(self, a0: Array) -> Array:
        return normalized(self.log_weights_at(a0))

    def blocks(self, a0: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield rows of a0, their log C and their normalized weights, a few at a time."""
        step = max(1, _BLOCK_ELEMENTS // len(self.points))
        columns = np.vstack([self.log_likelihood.T, self.log_weights])
        for start in range(0, len(a0), step):
            rows = slice(start, start + step)
            weights = np.column_stack([a0[rows], np.ones(len(a0[rows]))]) @ columns
            top = weights.max(axis=1, keepdims=True)
            weights -= top
            # Clipping avoids the slow path of exp, and subnormal squares.
            np.exp(np.maximum(weights, -100, out=weights), out=weights)
            total = weights.sum(axis=1, keepdims=True)
            weights *= 1 / total
            yield rows, (top + np.log(total))[:, 0], weights

    def estimate(self, a0: Array) -> Estimates:
        log_c, ess = np.empty((2, len(a0)))
        errors = np.empty((len(a0), REPLICATES))
        for rows, log_c_rows, weights in self.blocks(a0):
            log_c[rows], errors[rows] = log_c_rows, weights @ self.influence
            ess[rows] = 1 / np.einsum("ij,ij->i", weights, weights)
        return Estimates(log_c, errors, ess)

    def calibrated(self) -> "WeightedDraws":
        """Make the weights sum to one, as they are known to, by moving the heaviest most.

        This is a control variate: it pins log C(0) without shifting the far end of the curve.
        """
        lever = normalized(self.log_weights)
        lever /= lever @ lever

        def log_total(tilt: float) -> float:
            return float(special.logsumexp(self.log_weights + tilt * lever))

        log_weights = self.log_weights
        if log_total(-1) < 0 < log_total(1):
            log_weights = log_weights + optimize.brentq(log_total, -1, 1) * lever
        else:
            return self
        influence = self.influence - np.outer(lever, normalized(self.log_weights) @ self.influence)
        return replace(self, log_weights=log_weights, influence=influence)

    def rescaled(self) -> "WeightedDraws":
        """Divide by C(0), for a prior that is known only up to a constant."""
        return replace(
            self,
            log_weights=self.log_weights - special.logsumexp(self.log_weights),
            influence=self.influence - normalized(self.log_weights) @ self.influence,
        )


class Pool:
    """Collects draws, and keeps the proposals' combined density at each of them."""

    def __init__(self, dimension: int, sources: int) -> None:
        self.size = 0
        self.chain_a0 = np.empty((0, sources))
        self._chain_sizes = np.empty(0)
        self._chain_log_c = np.empty(0)
        self._proposals: Counter[Proposal] = Counter()
        self._points = np.empty((0, dimension))
        self._log_base = np.empty(0)
        self._log_likelihood = np.empty((0, sources))
        self._log_proposed = np.empty(0)
        self._replicate = np.empty(0, dtype=int)
        self._from_chain = np.empty(0, dtype=bool)

    def log_proposed(self, points: Array) -> Array:
        """Return the log of the sum of N_q q(x) over the proposals."""
        total = np.full(len(points), -np.inf)
        for proposal, count in self._proposals.items():
            total = np.logaddexp(total, np.log(count) + proposal.log_density(points))
        return total

    def add_proposal(self, proposal: Proposal, points: Array, values: Evaluation) -> None:
        added = np.log(len(points)) + proposal.log_density(self._points)
        self._log_proposed = np.logaddexp(self._log_proposed, added)
        self._proposals[proposal] += len(points)
        self._append(points, values, from_chain=False)

    def add_chains(self, a0: Array, points: Array, values: Evaluation, log_c_guess: float) -> None:
        """Add draws of the target at a0, in chain order: replicates are then long batches."""
        self.chain_a0 = np.vstack([self.chain_a0, a0])
        self._chain_sizes = np.append(self._chain_sizes, len(points))
        self._chain_log_c = np.append(self._chain_log_c, log_c_guess)
        self._append(points, values, from_chain=True)

    def _append(self, points: Array, values: Evaluation, from_chain: bool) -> None:
        self.size += len(points)
        replicate = np.arange(len(points)) * REPLICATES // len(points)
        log_proposed = self.log_proposed(points)
        keep = np.isfinite(values.log_base) & np.isfinite(log_proposed)
        self._points = np.concatenate([self._points, points[keep]])
        self._log_base = np.concatenate([self._log_base, values.log_base[keep]])
        self._log_likelihood = np.concatenate([self._log_likelihood, values.log_likelihood[keep]])
        self._log_proposed = np.concatenate([self._log_proposed, log_proposed[keep]])
        self._replicate = np.concatenate([self._replicate, replicate[keep]])
        self._from_chain = np.concatenate([self._from_chain, np.full(keep.sum(), from_chain)])

    def proposals_only(self) -> WeightedDraws:
        """Plain importance sampling, which no fault of a chain can bias."""
        keep = ~self._from_chain
        log_weights = (self._log_base - self._log_proposed)[keep]
        return WeightedDraws(
            self._points[keep],
            self._log_likelihood[keep],
            log_weights,
            replicate_influence(self._replicate[keep]),
        )

    def solve(self) -> WeightedDraws:
        if not len(self.chain_a0):
            return self.proposals_only()
        log_ratio = self._log_likelihood @ self.chain_a0.T + np.log(self._chain_sizes)
        log_ratio += (self._log_base - self._log_proposed)[:, None]
        self._chain_log_c, log_excess, shares = _solve_bridge(
            log_ratio, self._chain_sizes, self._chain_log_c
        )
        own = replicate_influence(self._replicate)
        # An error in one C_k moves the weight of every point that its chain shares in.
        influence = own + shares @ np.linalg.lstsq(_hessian(shares), shares.T @ own, rcond=None)[0]
        log_weights = self._log_base - self._log_proposed - log_excess
        return WeightedDraws(self._points, self._log_likelihood, log_weights, influence)


def _hessian(shares: Array) -> Array:
    return np.asarray(np.diag(shares.sum(axis=0)) - shares.T @ shares)


def _solve_bridge(log_ratio: Array, sizes: Array, log_c: Array) -> tuple[Array, Array, Array]:
    """Minimize the convex MBAR objective by damped Newton steps."""

    def state(log_c: Array) -> tuple[float, Array, Array]:
        shares = log_ratio - log_c
        top = np.maximum(shares.max(axis=1), 0)
        shares -= top[:, None]
        np.exp(np.maximum(shares, -100, out=shares), out=shares)
        total = shares.sum(axis=1) + np.exp(-top)
        shares /= total[:, None]
        log_excess = top + np.log(total)
        return log_excess.sum() + sizes @ log_c, log_excess, shares

    value, log_excess, shares = state(log_c)
    for _ in range(100):
        claimed = shares.sum(axis=0)
        if np.abs(claimed / sizes - 1).max() < 1e-6:
            break
        newton = np.linalg.lstsq(_hessian(shares), claimed - sizes, rcond=None)[0]
        # The self-consistent step, last, always descends.
        for step in (newton, newton / 4, np.log(claimed / sizes)):
            trial = state(log_c + step)
            if trial[0] < value:
                break
        log_c, (value, log_excess, shares) = log_c + step, trial
    return log_c, log_excess, shares
