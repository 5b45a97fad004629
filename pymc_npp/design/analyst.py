"""Simulate and analyse trials, one after another, in one process."""

import hashlib
import itertools
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.backend.sampler import sample_nuts
from pymc_npp.common import Array
from pymc_npp.convergence import largest_rhat
from pymc_npp.design.reweighting import PILOT_TRIALS, DrawPool, PoolPlan, plan_pool
from pymc_npp.design.simulation import ANALYSIS, PILOTS, POOL, TRIALS, Design, Simulator
from pymc_npp.design.trials import TrialPosterior
from pymc_npp.reading.families import require_starts
from pymc_npp.reading.target import is_finite
from pymc_npp.threads import single_blas_thread

# The numbers kept of each trial. The mean of each source's a0 follows them.
COLUMNS = ("success", "reweighted", "truth", "estimate", "lower", "upper")

_CHAINS = 4
_REMEMBERED = 20_000
_LARGEST_RHAT = 1.05
_MOST_DIVERGENT = 0.05


class Finished(NamedTuple):
    """Some trials of one scenario. A failed one has NaN for its numbers, and a reason."""

    scenario: int
    trials: Array
    values: Array
    errors: dict[int, str]


class Analyst:
    """A trial's result depends on the design, the plans and its number, and on nothing else."""

    def __init__(self, design: Design, plans: Sequence[PoolPlan] = ()) -> None:
        self.design, self.plans = design, list(plans)
        self.simulator = Simulator(design)
        self.borrowing = self.simulator.borrowing
        self.posterior = TrialPosterior(self.borrowing, self.simulator.data)
        graphs = [*self.posterior.layout.variables, *self.simulator.quantity]
        self._evaluate = self.posterior.space.evaluator(graphs, self.simulator.data.inputs)
        self._pool: tuple[int, DrawPool] | None = None
        self._results: OrderedDict[tuple[int, bytes], Array | str] = OrderedDict()

    @property
    def width(self) -> int:
        return len(COLUMNS) + self.borrowing.source_count

    def plan(self, scenario: int) -> PoolPlan:
        """Try a scenario on pilot trials, so that a fault in it or in the rule shows at once."""
        design = self.design
        try:
            pilots = [self.simulator.trial(PILOTS, scenario, k)[0] for k in range(PILOT_TRIALS)]
            rng = design.rng(PILOTS, scenario, PILOT_TRIALS)
            plan = plan_pool(self.posterior, pilots, design.draws / 2, rng)
        except ValueError as error:
            raise ValueError(
                f"In scenario {design.scenarios[scenario].label!r}: {error}"
            ) from error
        self._summarize(plan.proposal.draw(design.draws, rng), pilots[0], reweighted=False)
        return plan if design.method == "auto" else PoolPlan(plan.proposal, 0)

    @single_blas_thread()
    def run(self, scenario: int, trials: Array) -> Finished:
        values, errors = np.full((len(trials), self.width), np.nan), {}
        for row, trial in enumerate(trials.tolist()):
            try:
                data, truth = self.simulator.trial(TRIALS, scenario, trial)
            except Exception as error:  # the user's function may raise anything
                errors[trial] = describe(error)
                continue
            result = self._analyse_once(scenario, data)
            if isinstance(result, str):
                errors[trial] = result
            else:
                values[row] = result
                values[row, COLUMNS.index("truth")] = truth
        return Finished(scenario, trials, values, errors)

    def _analyse_once(self, scenario: int, data: Sequence[Array]) -> Array | str:
        digest = hashlib.sha256(b"".join(array.tobytes() for array in data)).digest()[:16]
        key = (scenario, digest)
        if key not in self._results:
            rng = self.design.rng(ANALYSIS, scenario, int.from_bytes(digest))
            try:
                self._results[key] = self._analyse(scenario, data, rng)
            except Exception as error:  # so may the user's rule
                self._results[key] = describe(error)
            if len(self._results) > _REMEMBERED:
                self._results.popitem(last=False)
        self._results.move_to_end(key)
        return self._results[key]

    def _analyse(self, scenario: int, data: Sequence[Array], rng: np.random.Generator) -> Array:
        plan, draws, points = self.plans[scenario], self.design.draws, None
        if plan.size:
            if self._pool is None or self._pool[0] != scenario:
                self._pool = (
                    scenario,
                    DrawPool(self.posterior, plan, self.design.rng(POOL, scenario, 0)),
                )
            points = self._pool[1].resample(data, draws, draws / 2, rng)
        if points is not None:
            return self._summarize(points, data, reweighted=True)
        return self._summarize(self._sample(plan, data, rng), data, reweighted=False)

    def _sample(self, plan: PoolPlan, data: Sequence[Array], rng: np.random.Generator) -> Array:
        joint, proposal = self.posterior.joint, plan.proposal
        # Compiled from the first trial, so that no result depends on how many came before.
        joint.expect_long_run()
        density = joint.at(np.ones(2), data)
        usable = (x for x in rng.permutation(proposal.draw(128, rng)) if is_finite(density, x))
        starts = np.array(list(itertools.islice(usable, _CHAINS)))
        if len(starts) < _CHAINS:
            starts = require_starts(joint, np.ones(2), rng, data)[:_CHAINS]
        each = -(-self.design.draws // _CHAINS)
        for tune in (150, 1000):
            chains = sample_nuts(
                proposal.whitened(density),
                proposal.whiten(starts)[0],
                tune=tune,
                draws=each,
                rng=rng,
            )
            rhat = largest_rhat(chains.points)
            if rhat <= _LARGEST_RHAT and chains.divergent_share <= _MOST_DIVERGENT:
                return proposal.color(chains.points.reshape(_CHAINS * each, -1))
        raise RuntimeError("NUTS did not converge: its R-hat or its divergences were too high.")

    def _summarize(self, points: Array, data: Sequence[Array], reweighted: bool) -> Array:
        design, borrowing, layout = self.design, self.borrowing, self.posterior.layout
        values = self._evaluate(points, *data)
        estimates = [np.nan] * 3
        if design.quantity is not None:
            quantity = values.pop()
            tails = np.quantile(quantity, [(1 - design.interval) / 2, (1 + design.interval) / 2])
            estimates = [quantity.mean(), *tails]
        a0 = (
            borrowing.fixed
            if borrowing.a0 is None
            else values[layout.variables.index(borrowing.a0)].mean(axis=0)
        )
        success = _as_bool(design.success(layout.dataset(values)))
        return np.array([success, reweighted, np.nan, *estimates, *np.ravel(a0)])


def _as_bool(decision: Any) -> bool:
    array = np.asarray(decision)
    if array.dtype != bool or array.shape != ():
        found = f"an array of shape {array.shape}" if array.shape else repr(array[()])
        raise TypeError(
            f"success must return one bool, not {found}. Compare a probability with a threshold, "
            "as in (posterior['effect'] > 0).mean() >= 0.95."
        )
    return bool(array)


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"[:300]
