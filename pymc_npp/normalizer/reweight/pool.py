"""Pool draws from proposals and chains into one weighted sample, good for every a0.

With N_q draws from each normalized proposal q, and N_k from each chain of the target p_k, a
point's weight is ``base(x) / (sum N_q q(x) + sum N_k p_k(x) / C_k)``. The unknown C_k solve the
multistate bridge (MBAR) equations of Shirts and Chodera (2008).
"""

from collections import Counter
from collections.abc import Callable

import numpy as np

from pymc_npp.basics.resampling import REPLICATES, replicate_influence
from pymc_npp.basics.threads import parallel_map
from pymc_npp.basics.types import Array
from pymc_npp.normalizer.proposals.student import Margins, Proposal
from pymc_npp.normalizer.reweight.draws import WeightedDraws, exponentiate
from pymc_npp.normalizer.target import Evaluation

_SPARE_ROOM = 4  # times the rows in use; room takes no memory until it is written to
_MOST_BRIDGE_STEPS = 100

Proposals = Counter[Proposal | Margins]  # with the number of draws from each


class Pool:
    """Collects draws, and keeps the proposals' combined density at each of them."""

    def __init__(
        self, evaluate: Callable[[Array], Evaluation], dimension: int, sources: int
    ) -> None:
        self._evaluate = evaluate
        self.size = 0
        self.chain_a0 = np.empty((0, sources))
        # For each chain, the share by which its bridge equation is still off.
        self.chain_misfits = np.empty(0)
        self._chain_sizes = np.empty(0)
        self._chain_log_c = np.empty(0)
        self.proposals: Proposals = Counter()
        self._points = np.empty((0, dimension))
        self.log_base = np.empty(0)
        self._log_likelihood = self._room = np.empty((0, sources))
        self._log_proposed = np.empty(0)
        self._replicate = np.empty(0, dtype=int)
        self._from_chain = np.empty(0, dtype=bool)
        # Densities wait until `solve`, so that many additions make one large job for the threads.
        self._new_proposals: Proposals = Counter()
        self._new_draws: list[tuple[Array, bool]] = []
        self._solution: WeightedDraws | None = None

    def log_proposed(self, points: Array) -> Array:
        """Return the log of the sum of N_q q(x) over the proposals."""
        return log_mixture(self.proposals, points)

    def add_proposal(self, proposal: Proposal | Margins, points: Array) -> None:
        self.proposals[proposal] += len(points)
        self._new_proposals[proposal] += len(points)
        self._new_draws.append((points, False))
        self.size += len(points)

    def add_chains(self, a0: Array, points: Array, log_c_guess: float) -> None:
        """Add draws of the target at a0, in chain order: replicates are then whole chains."""
        self.chain_a0 = np.vstack([self.chain_a0, a0])
        self._chain_sizes = np.append(self._chain_sizes, len(points))
        self._chain_log_c = np.append(self._chain_log_c, log_c_guess)
        self._new_draws.append((points, True))
        self.size += len(points)

    def _take_in_new_draws(self) -> None:
        added = log_mixture(self._new_proposals, self._points)
        batches = self._new_draws
        self._new_draws = []
        self._new_proposals = Counter()
        points = np.concatenate([points for points, _ in batches])
        log_base, log_likelihood, _ = self._evaluate(points)
        sizes = [len(points) for points, _ in batches]
        replicate = np.concatenate([np.arange(size) * REPLICATES // size for size in sizes])
        from_chain = np.repeat([flag for _, flag in batches], sizes)
        log_proposed = self.log_proposed(points)
        keep = np.isfinite(log_base) & np.isfinite(log_proposed)
        self._points = np.concatenate([self._points, points[keep]])
        self.log_base = np.concatenate([self.log_base, log_base[keep]])
        self._append_likelihoods(log_likelihood if keep.all() else log_likelihood[keep])
        self._log_proposed = np.r_[np.logaddexp(self._log_proposed, added), log_proposed[keep]]
        self._replicate = np.concatenate([self._replicate, replicate[keep]])
        self._from_chain = np.concatenate([self._from_chain, from_chain[keep]])

    def _append_likelihoods(self, rows: Array) -> None:
        """With many sources the likelihoods are most of the pool, so they are seldom copied."""
        start = len(self._log_likelihood)
        if start + len(rows) > len(self._room):
            self._room = np.empty((_SPARE_ROOM * (start + len(rows)), rows.shape[1]))
            self._room[:start] = self._log_likelihood
        self._log_likelihood = self._room[: start + len(rows)]
        self._log_likelihood[start:] = rows

    def proposals_only(self) -> WeightedDraws:
        """Plain importance sampling, which no fault of a chain can bias."""
        keep = ~self._from_chain if len(self.chain_a0) else slice(None)  # a slice copies nothing
        log_weights = (self.log_base - self._log_proposed)[keep]
        influence = replicate_influence(self._replicate[keep])
        return WeightedDraws(self._points[keep], self._log_likelihood[keep], log_weights, influence)

    def solve(self) -> WeightedDraws:
        if self._solution is None or self._new_draws:
            self._take_in_new_draws()
            self._solution = self._bridged() if len(self.chain_a0) else self.proposals_only()
        return self._solution

    def _bridged(self) -> WeightedDraws:
        log_ratio = self._log_likelihood @ self.chain_a0.T + np.log(self._chain_sizes)
        log_ratio += (self.log_base - self._log_proposed)[:, None]
        solved = _solve_bridge(log_ratio, self._chain_sizes, self._chain_log_c)
        self._chain_log_c, log_excess, shares = solved
        self.chain_misfits = np.abs(shares.sum(axis=0) / self._chain_sizes - 1)
        own = replicate_influence(self._replicate).astype(float)
        # An error in one C_k moves the weight of every point that its chain shares in.
        shifts = np.linalg.lstsq(_hessian(shares), shares.T @ own, rcond=None)[0]
        influence = (own + shares @ shifts).astype(np.float32)
        log_weights = self.log_base - self._log_proposed - log_excess
        return WeightedDraws(self._points, self._log_likelihood, log_weights, influence)


def log_mixture(proposals: Proposals, points: Array) -> Array:
    """Return the log of the sum of N_q q(x)."""
    if not proposals or not len(points):
        return np.full(len(points), -np.inf)

    @np.errstate(invalid="ignore")
    def block(rows: Array) -> Array:
        rows = np.asfortranarray(rows)
        terms = np.array([np.log(n) + q.log_density(rows) for q, n in proposals.items()]).T
        top, total = exponentiate(terms)
        return np.where(np.isfinite(top), top + np.log(total), -np.inf)[:, 0]

    return np.concatenate(parallel_map(block, np.array_split(points, 1 + points.size // 100_000)))


def _hessian(shares: Array) -> Array:
    return np.diag(shares.sum(axis=0)) - shares.T @ shares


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
    for _ in range(_MOST_BRIDGE_STEPS):
        claimed = shares.sum(axis=0)
        if np.abs(claimed / sizes - 1).max() < 1e-6:
            break
        newton = np.linalg.lstsq(_hessian(shares), claimed - sizes, rcond=None)[0]
        for step in (newton, newton / 4):
            trial = state(log_c + step)
            if trial[0] < value:
                break
        else:
            # The self-consistent step always descends, but far from the solution it is short.
            step = np.log(claimed / sizes)
            trial = state(log_c + step)
            while (further := state(log_c + 2 * step))[0] < trial[0]:
                step, trial = 2 * step, further
        log_c = log_c + step
        value, log_excess, shares = trial
    return log_c, log_excess, shares
