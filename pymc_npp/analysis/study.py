"""The pools of weighted draws from which every question about one model is answered.

Folding the current likelihood into the prior gives C_D(a0) from the engine that gives C(a0).
Its draws are the posterior at every a0, and C_D / C is the evidence there.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymc_npp.analysis.a0_integral import A0Distribution, A0Integrator, mixture_nodes
from pymc_npp.backend.graphs import Graph
from pymc_npp.common import Array, Seed, resolve_seed, warn_accuracy, whole_number
from pymc_npp.convergence import log_sum_exp, normalized
from pymc_npp.normalizer.curves import ExponentialMixture
from pymc_npp.progress import OnProgress, progress_bar
from pymc_npp.reading.density import Density
from pymc_npp.reading.families import make_density, make_target
from pymc_npp.reading.history import PowerPrior
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.target import Target
from pymc_npp.reweight.checks import cause_of, lies_below
from pymc_npp.reweight.compress import compress, rough_curve
from pymc_npp.reweight.draws import WeightedDraws
from pymc_npp.reweight.engine import Explorer, Goal, default_tolerance
from pymc_npp.reweight.finite import InfiniteIntegralError
from pymc_npp.reweight.region import Region

_NODES = 200
_FEW_SOURCES = 8
_ALLOWED_MISFIT = 0.01
_FEW_PARAMETERS = 1
_NEAR_ZERO = 1e-3  # a smaller a0 matters only if its posterior or the question goes there


class Study:
    def __init__(
        self,
        borrowing: Borrowing,
        wanted: Sequence[Graph],
        seed: int,
        max_draws: int,
        report: OnProgress,
    ) -> None:
        """`wanted` are the graphs that will be evaluated on the posterior draws."""
        self.borrowing, self.seed, self.report = borrowing, seed, report
        self.rng = np.random.default_rng(seed)
        self.sources = borrowing.source_count
        self.a0_min = 0.0 if borrowing.normalizer is None else borrowing.normalizer.a0_min
        self._wanted, self._max_draws = wanted, whole_number("max_draws", max_draws, minimum=1000)
        self._explorers: list[Explorer] = []
        self.smallest_asked = _NEAR_ZERO  # of the a0 above 0 that the answer rests on

    def explore(
        self, target: Target, lower: Array, upper: Array, least_ess: float = 4000
    ) -> Explorer:
        small = target.dimension <= 10
        goal = Goal(
            max(0.01, default_tolerance(target.dimension, 1)),
            self._max_draws,
            least_ess=least_ess / (1 if small else 3),
        )
        explorer = Explorer(target, Region(lower, upper), goal, self.rng, report=self.report)
        self._explorers.append(explorer)
        return explorer

    @cached_property
    def full_prior(self) -> PowerPrior:
        return self.borrowing.prior_over([self.borrowing.current, *self._wanted])

    @cached_property
    def density(self) -> Density:
        return make_density(self.full_prior, self.borrowing.current)

    @cached_property
    def posterior_target(self) -> Target:
        return make_target(self.full_prior, self.rng, self.density)

    @cached_property
    def history_target(self) -> Target:
        return make_target(self.borrowing.history, self.rng)

    @cached_property
    def prior_family(self) -> tuple[PowerPrior, Target]:
        """The power priors, over at least the parameters that forward sampling gets wrong."""
        core, full = self.borrowing.core, self.full_prior
        # Deriving a gradient takes longer than integrating over a few more parameters.
        if "density" in vars(self) and set(core.parameters) <= set(full.parameters):
            spare = len(full.space.start) - len(full.space.coordinates(core.parameters))
            if spare <= _FEW_PARAMETERS and core.is_normalized:
                starts = self.posterior_target.starts
                return full, self.density.target(2, starts, full.is_normalized, ignored=1)
        return core, make_target(core, self.rng)

    @cached_property
    def typical(self) -> tuple[Array, Array]:
        """A draw from the pooled posterior, and each coordinate's sd there."""
        ones = np.ones(self.sources)
        draws = self.posterior.cover(ones[None])
        points = self.rng.choice(draws.points, size=200, p=draws.weights_at(ones)).astype(float)
        return points[0], points.std(axis=0)

    @cached_property
    def posterior(self) -> Explorer:
        """From a0 = 0 or, if only the history makes the posterior proper, from near there."""
        upper, borrowing = np.ones(self.sources), self.borrowing
        own = self.a0_min * upper if borrowing.a0 is not None else borrowing.fixed
        unborrowed = np.r_[1.0, 1.0, 0 * upper]
        level = _NEAR_ZERO * self.density.is_level(self.posterior_target.starts[0], unborrowed)
        if level and not own.any():
            raise ValueError(
                "Without borrowing this posterior is improper: the current data leave a flat prior "
                "without bounds. Borrow with an a0 above 0, or use a proper prior."
            )
        while True:
            lower = np.minimum(level, np.where(own > 0, own, 1)) * upper
            try:
                return self.explore(self.posterior_target, lower, upper)
            except InfiniteIntegralError as error:
                if not own.any() or (level and (lower >= own).all()):
                    raise
                level = max(2 * level, 1.5 * error.a0.max(), _NEAR_ZERO)

    @cached_property
    def _integrator(self) -> A0Integrator:
        return A0Integrator(self.borrowing.model, self.borrowing.continuous_a0, self.rng)

    @cached_property
    def a0_prior(self) -> A0Distribution:
        if self.borrowing.normalizer is None:
            return A0Distribution(self.borrowing.fixed[None], np.ones(1))
        return self.mixture_nodes() if self.borrowing.mixture else self._integrator.integrate()

    def mixture_nodes(self, weights: Array | None = None) -> A0Distribution:
        mixture = self.borrowing.mixture
        assert mixture is not None
        continuous = self._integrator.integrate() if mixture.is_random.any() else None
        return mixture_nodes(mixture, continuous, weights)

    def _given_evidence(self, curve: ExponentialMixture, roughly: bool = False) -> A0Distribution:
        normalizer = self.borrowing.normalizer
        assert normalizer is not None
        if self.borrowing.mixture:
            nodes = self.a0_prior
            log_weights = np.log(nodes.weights + 1e-300) + curve.log_c(nodes.values)
            log_weights -= normalizer.curve.log_c(nodes.values)
            total = float(log_sum_exp(log_weights))
            return replace(nodes, weights=normalized(log_weights), log_total=total)
        return self._integrator.integrate(
            lambda a0: curve.log_c(a0) - normalizer.curve.log_c(a0), roughly
        )

    @cached_property
    def evidence(self) -> tuple[A0Distribution, ExponentialMixture]:
        """The posterior of a random a0, and the log C_D behind it."""
        region = self.posterior.region
        a0 = np.vstack([region.diagonal(24, region.resolution), self.posterior.along_ladder(2)])
        if self.borrowing.mixture:
            a0 = np.vstack([a0, self.a0_prior.thinned(32).values])
        if self.sources > 1:
            # A first, rough pass shows where a0's posterior lies.
            if self.sources <= _FEW_SOURCES:
                spread = region.scatter(40, region.resolution, self.rng)
            else:
                # Many a0 are never all near a corner, unless their prior puts them there.
                spread = self.rng.choice(self.a0_prior.values, 40, p=self.a0_prior.weights)
            a0 = np.vstack([a0, spread])
            rough = rough_curve(self.posterior.cover(a0), a0, self.rng)
            posterior = self._given_evidence(rough, roughly=True)
            a0 = self.rng.choice(posterior.values, size=300, p=posterior.weights)
        draws, needed = (
            self.posterior.cover(a0 if self.sources == 1 else a0[::5]),
            np.vstack([a0, self.posterior.along_ladder(4)]),
        )
        curve, _ = compress(
            draws, region, _ALLOWED_MISFIT, self.rng, needed, only_needed=self.sources > 1
        )
        return self._given_evidence(curve), curve

    @property
    def a0_posterior(self) -> A0Distribution:
        return self.a0_prior if self.borrowing.a0 is None else self.evidence[0]

    def posterior_draws(self, least_ess: float | None = None) -> tuple[WeightedDraws, Array]:
        """The pool, and the weights that make it the posterior with a0 integrated out."""
        nodes = self.a0_posterior.thinned(_NODES)
        if least_ess is not None:
            self.posterior.change_goal(least_ess=least_ess)
        draws = self.posterior.cover(nodes.mean[None])
        return draws, draws.mixed(nodes.values, nodes.weights)

    @cached_property
    def _smallest_reached(self) -> float:
        nodes = self.a0_posterior if "evidence" in vars(self) else self.a0_prior
        sizes = nodes.values.max(axis=1)
        order = np.argsort(sizes)
        order = order[sizes[order] > 0]
        reached = sizes[order[np.cumsum(nodes.weights[order]) > 0.005]]
        return float(reached.min(initial=self.smallest_asked))

    @cached_property
    def own_problems(self) -> list[str]:
        """One for each cause, and none about a0 that nothing here reaches."""
        least, causes = self._smallest_reached, dict[str, str]()
        for explorer in self._explorers:
            for problem in explorer.check(least).problems:
                if not lies_below(problem, least):
                    causes.setdefault(cause_of(problem), problem)
        known = set(map(cause_of, self.inherited_problems))
        return [f"In this analysis: {text}" for cause, text in causes.items() if cause not in known]

    @property
    def inherited_problems(self) -> list[str]:
        problems = self.borrowing.normalizer.problems if self.borrowing.normalizer else ()
        return [text for text in problems if not lies_below(text, self._smallest_reached)]

    @property
    def problems(self) -> list[str]:
        return [*self.inherited_problems, *self.own_problems]


@contextmanager
def studying(
    borrowing: Borrowing,
    wanted: Sequence[Graph],
    title: str,
    max_draws: int,
    random_seed: Seed,
    progressbar: bool,
) -> Iterator[Study]:
    """Run an analysis under a progress bar, and then warn of whatever is in doubt."""
    with progress_bar(title, progressbar) as report:
        study = Study(borrowing, wanted, resolve_seed(random_seed), max_draws, report)
        yield study
    # Those of the normalizer were given as it entered the model.
    for problem in study.own_problems:
        warn_accuracy(problem)
