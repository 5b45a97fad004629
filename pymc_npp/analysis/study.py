"""The pools of weighted draws from which every question about one model is answered.

Folding the current likelihood into the prior gives C_D(a0) from the engine that gives C(a0).
Its draws are the posterior at every a0, and C_D / C is the evidence there.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from pymc_npp.analysis.limits import read_max_draws
from pymc_npp.analysis.point_estimate import relative_errors
from pymc_npp.analysis.weighted import Weighting
from pymc_npp.basics.arguments import resolve_seed
from pymc_npp.basics.findings import Finding
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.progress import OnProgress, progress_bar
from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.types import Array, Graph, Seed
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.discount import Integrator
from pymc_npp.model.reading.history import PowerPrior
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.targets import make_density, make_target
from pymc_npp.normalizer.curves.forms import ExponentialMixture
from pymc_npp.normalizer.reweight.compress import compress, rough_curve
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.reweight.engine import Explorer, Goal, default_tolerance
from pymc_npp.normalizer.reweight.finite import InfiniteIntegralError
from pymc_npp.normalizer.reweight.region import Region
from pymc_npp.normalizer.target import Target

_LEAST_ESS = 4000  # at each a0, or a third of this for a model that is not small
_SMALL_MODEL = 10  # parameters
_A0_SAMPLE = 4096  # the size of a sample of a0
_NODES = 2048  # of that sample, which are kept to weigh the draws
_MOST_EFFORT = 8  # `precision` may multiply those two sizes by this much
_FEW_SOURCES = 8
_ALLOWED_MISFIT = 0.01  # in log C_D, when its sum is shortened
_FEW_PARAMETERS = 1  # that the power priors may be integrated over without need
_UNREACHED_MASS = 0.005  # of a0, whose smallest values raise no warning
_NEAR_ZERO = 1e-3  # a smaller a0 matters only if its posterior or the question goes there

Result = TypeVar("Result")


class Study:
    """Draws each pool when a question first needs it, and gathers the doubts about them all."""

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
        self._wanted = wanted
        self._max_draws = read_max_draws(max_draws)
        self._explorers: list[tuple[str, Explorer]] = []
        self._targets: dict[tuple[Graph, ...], tuple[PowerPrior, Target]] = {}
        self._pools: list[tuple[Target, Explorer]] = []
        self._findings: list[Finding] = []
        self.evaluated: dict[object, tuple[Array, Array]] = {}  # a question's points and values
        self.effort = 1.0  # times the usual nodes of a0
        self.smallest_asked = _NEAR_ZERO  # of the a0 above 0 that the answer rests on

    def explore(
        self, place: str, target: Target, lower: Array, upper: Array, least_ess: float = _LEAST_ESS
    ) -> Explorer:
        """A pool for a0 in a box, which is new unless one serves. Warnings name it as `place`."""
        if target.dimension > _SMALL_MODEL:
            least_ess /= 3
        for known, explorer in self._pools:
            region = explorer.region
            covers = (region.lower <= lower).all() and (upper <= region.upper).all()
            if known is target and covers and explorer.goal.least_ess >= least_ess:
                return explorer
        tolerance = max(0.01, default_tolerance(target.dimension, 1))
        goal = Goal(tolerance, self._max_draws, least_ess)
        explorer = Explorer(target, Region(lower, upper), goal, self.rng, self.report)
        self._explorers.append((place, explorer))
        self._pools.append((target, explorer))
        return explorer

    def target_of(self, prior: PowerPrior) -> tuple[PowerPrior, Target]:
        """Its family of power priors. Priors over the same parameters share one, and its pools."""
        key = (*prior.parameters, *prior.prior_potentials)
        if key not in self._targets:
            self._targets[key] = prior, make_target(prior, self.rng, rounds=True)
        return self._targets[key]

    def _has_computed(self, name: str) -> bool:
        """Whether a cached property has its value already."""
        return name in vars(self)

    def evaluator(self, graphs: Sequence[Graph]) -> Callable[[Array], list[Array]]:
        return self.full_prior.space.evaluator(graphs)

    @cached_property
    def full_prior(self) -> PowerPrior:
        return self.borrowing.prior_over([self.borrowing.current, *self._wanted])

    @cached_property
    def density(self) -> Density:
        return make_density(self.full_prior, self.borrowing.current)

    @cached_property
    def posterior_target(self) -> Target:
        return make_target(self.full_prior, self.rng, self.density, rounds=True)

    @cached_property
    def history_target(self) -> Target:
        return self.target_of(self.borrowing.history)[1]

    @cached_property
    def prior_family(self) -> tuple[PowerPrior, Target]:
        """The power priors, over at least the parameters that forward sampling gets wrong."""
        core, full = self.borrowing.core, self.full_prior
        # Deriving a gradient takes longer than integrating over a few more parameters.
        if self._has_computed("density") and set(core.parameters) <= set(full.parameters):
            spare = len(full.space.start) - len(full.space.coordinates(core.parameters))
            if spare <= _FEW_PARAMETERS and core.is_normalized:
                starts = self.posterior_target.starts
                target = self.density.target(2, starts, full.is_normalized, ignored=1, rounds=True)
                return full, target
        return self.target_of(core)

    @cached_property
    def typical(self) -> tuple[Array, Array]:
        """A draw from the pooled posterior, and each coordinate's sd there."""
        ones = np.ones(self.sources)
        points = self.posterior.cover(ones[None]).sample(ones, 200, self.rng)
        return points[0], points.std(axis=0)

    @cached_property
    def posterior(self) -> Explorer:
        """From a0 = 0 or, if only the history makes the posterior proper, from near there."""
        upper = np.ones(self.sources)
        is_random = self.borrowing.a0 is not None
        needed = self.a0_min * upper if is_random else self.borrowing.fixed  # the model's least a0
        # The powers of the prior, of the current likelihood and of each source.
        without_history = np.r_[1.0, 1.0, np.zeros(self.sources)]
        is_improper = self.density.is_level(self.posterior_target.starts[0], without_history)
        level = _NEAR_ZERO if is_improper else 0.0
        if is_improper and not needed.any():
            raise ValueError(
                "Without borrowing this posterior is improper: the current data leave a flat prior "
                "without bounds. Borrow with an a0 above 0, or use a proper prior."
            )
        # Raise the lowest a0 until the integral is finite, but not past what the model needs.
        while True:
            lower = np.minimum(level, np.where(needed > 0, needed, 1.0))
            try:
                return self.explore("the posterior", self.posterior_target, lower, upper)
            except InfiniteIntegralError as error:
                if not needed.any() or (level > 0 and (lower >= needed).all()):
                    raise
                level = max(2 * level, 1.5 * error.a0.max(), _NEAR_ZERO)

    @cached_property
    def _integrator(self) -> Integrator:
        return self.borrowing.discount.integrator()

    @cached_property
    def a0_prior(self) -> Nodes:
        return self._integrator(self.rng, _A0_SAMPLE, None)

    def _given_evidence(self, curve: ExponentialMixture, size: float) -> Nodes:
        """The posterior of a0, if `curve` is log C_D."""

        def log_evidence(a0: Array) -> Array:
            assert self.borrowing.normalizer is not None
            return curve.log_c(a0) - self.borrowing.normalizer.curve.log_c(a0)

        nodes = self._integrator(self.rng, int(size), log_evidence)
        return nodes.tilted(log_evidence(nodes.values))

    @cached_property
    def evidence(self) -> tuple[Nodes, ExponentialMixture]:
        """The posterior of a random a0, and the log C_D behind it."""
        region, prior = self.posterior.region, self.a0_prior
        a0 = np.vstack([region.diagonal(24, region.resolution), self.posterior.along_ladder(2)])
        a0 = np.vstack([a0, *self.borrowing.discount.anchors(prior)])
        if self.sources > 1:
            # A first, rough pass shows where a0's posterior lies.
            a0 = np.vstack([a0, prior.typical(32)])
            # Many a0 are never all near a corner, unless their prior puts them there.
            if self.sources <= _FEW_SOURCES:
                a0 = np.vstack([a0, region.scatter(40, region.resolution, self.rng)])
            rough = rough_curve(self.posterior.cover(a0), a0, self.rng)
            a0 = self._given_evidence(rough, _A0_SAMPLE / 8).typical(300)
        has_several = self.sources > 1
        draws = self.posterior.cover(a0[::5] if has_several else a0)
        needed = np.vstack([a0, self.posterior.along_ladder(4)])
        curve, _ = compress(
            draws, region, _ALLOWED_MISFIT, self.rng, needed, only_needed=has_several
        )
        return self._given_evidence(curve, _A0_SAMPLE * self.effort), curve

    @property
    def a0_posterior(self) -> Nodes:
        return self.a0_prior if self.borrowing.a0 is None else self.evidence[0]

    def thinned(self, nodes: Nodes, draws: WeightedDraws) -> Nodes:
        """Keep fewer nodes, spread evenly along the direction of a0 that moves the draws most."""
        picked = systematic(draws.weights_at(nodes.mean), 1000, 0.5)
        spread = nodes.sd
        scores = draws.log_likelihood[picked] - draws.log_likelihood[picked].mean(axis=0)
        axis = np.linalg.svd(scores * spread, full_matrices=False)[2][0]
        return nodes.thinned(int(_NODES * self.effort), self.rng, axis / (spread + 1e-300))

    def posterior_draws(self) -> tuple[WeightedDraws, Weighting]:
        """The pool, and the weights that make it the posterior with a0 integrated out."""
        nodes, normalizer = self.a0_posterior, self.borrowing.normalizer
        draws = self.posterior.cover(np.vstack([nodes.mean, nodes.typical(8)]))
        if normalizer is None:
            return draws, Weighting.at(draws, nodes.mean)
        nodes = self.thinned(nodes, draws)
        log_c_d = self.evidence[1].log_c(nodes.values)
        return draws, Weighting.over(draws, nodes, log_c_d, normalizer.curve.errors(nodes.values))

    def raise_effort(self, factor: float) -> None:
        """Take so many times as many nodes of a0, up to a limit."""
        self.effort = min(self.effort * factor, _MOST_EFFORT)

    def to_precision(
        self, precision: float | None, compute: Callable[[], tuple[Result, pd.DataFrame]]
    ) -> Result:
        """Repeat with more draws, until each row's estimate is that precise, in its sds."""
        reached = np.inf
        while True:
            result, table = compute()
            earlier = reached
            reached = relative_errors(table).max()  # NaN if no row has an estimate to judge
            if precision is None or not reached > precision:
                return result
            if self.effort == _MOST_EFFORT and reached > 0.9 * earlier:
                self.doubt(Finding.at("precision", reached=reached, wanted=precision))
                return result
            factor = np.clip(1.3 * (reached / precision) ** 2, 2, 8)
            self.raise_effort(factor)
            least = max(self.posterior.goal.least_ess, table["ess"].min())
            self.posterior.change_goal(least_ess=factor * least)
            vars(self).pop("evidence", None)  # so that it is worked out from the new draws

    def doubt(self, finding: Finding) -> None:
        """Add to what is warned of at the end."""
        self._findings.append(finding)

    @cached_property
    def _smallest_reached(self) -> float:
        """The least a0 above 0 that the distribution of a0, or the question, gives weight to."""
        nodes = self.a0_posterior if self._has_computed("evidence") else self.a0_prior
        sizes = nodes.values.max(axis=1)
        order = np.argsort(sizes)
        order = order[sizes[order] > 0]
        reached = sizes[order[np.cumsum(nodes.weights[order]) > _UNREACHED_MASS]]
        return float(reached.min(initial=self.smallest_asked))

    def relevant(self, findings: Iterable[Finding]) -> list[str]:
        """Put findings in words, leaving out any about an a0 that this study does not reach."""
        return [str(each) for each in findings if not each.lies_below(self._smallest_reached)]

    @cached_property
    def findings(self) -> list[Finding]:
        for place, explorer in self._explorers:
            found = explorer.check(self._smallest_reached).findings
            self._findings += [replace(each, place=place) for each in found]
        return [each for each in self._findings if not each.lies_below(self._smallest_reached)]

    @property
    def problems(self) -> list[str]:
        return list(dict.fromkeys(map(str, self.findings)))


@contextmanager
def studying(
    borrowing: Borrowing,
    title: str,
    max_draws: int,
    random_seed: Seed,
    progressbar: bool,
    wanted: Sequence[Graph] = (),
) -> Iterator[Study]:
    """Run an analysis under a progress bar, and then warn of whatever is in doubt."""
    with progress_bar(title, progressbar) as report:
        study = Study(borrowing, wanted, resolve_seed(random_seed), max_draws, report)
        yield study
    # The normalizer's own warnings were given as it entered the model.
    for problem in study.problems:
        warn_accuracy(problem)
