"""Read and check a whole design, before any trial runs."""

import itertools
import os
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_npp.analysis.description import describe_model
from pymc_npp.analysis.quantity import Quantity, element
from pymc_npp.analysis.sample_size import informing_patients, read_historical_sizes
from pymc_npp.backend.graphs import reached
from pymc_npp.common import Array, Seed, number_between, resolve_seed, whole_number
from pymc_npp.design.a0_weights import Discounting, fixed_discounting
from pymc_npp.design.alternatives import own_discounting, read_alternatives
from pymc_npp.design.analyst import Analyst, Settings
from pymc_npp.design.checkpoint import Checkpoint
from pymc_npp.design.identity import identify
from pymc_npp.design.looks import read_looks
from pymc_npp.design.moving_pool import MovingPool
from pymc_npp.design.planning import PILOT_TRIALS, plan_pool, rough_posterior, with_low_rank
from pymc_npp.design.rules import read_rule
from pymc_npp.design.runner import Runner
from pymc_npp.design.scenarios import Scenario, read_scenarios
from pymc_npp.design.simulation import PILOTS, POOL, Simulate, Simulator
from pymc_npp.design.stages import Data, Stage, entangles_a0
from pymc_npp.progress import OnProgress
from pymc_npp.reading.history import Roles
from pymc_npp.reading.observed import shape_of
from pymc_npp.reading.patients import is_grouped
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.variables import Model
from pymc_npp.threads import single_blas_thread
from pymc_npp.writing.matching import checked_borrowing

# With so few data, evaluating the whole cloud costs no more than interpolating it.
_FEW_DATA = 16
_FEWEST_TRIALS_TO_INTERPOLATE = 150


@dataclass(frozen=True)
class Options:
    """As `operating_characteristics` takes them."""

    quantity: str | None = None
    claim: Any = None
    threshold: Any = None
    success: Any = None
    futility: Any = None
    looks: Sequence[Any] | None = None
    compare: Mapping[Hashable, Any] = field(default_factory=dict)
    simulate: Simulate | None = None
    n: Any = None
    interval: float = 0.95
    draws: int = 4000
    method: str = "auto"
    executor: Executor | None = None
    checkpoint: str | os.PathLike[str] | None = None
    name: str | None = None
    potentials: Roles | None = None
    random_seed: Seed = None

    def __post_init__(self) -> None:
        if not (self.simulate is None or callable(self.simulate)):
            raise TypeError("simulate must be a function.")
        if self.method not in ("auto", "nuts", "exact"):
            raise ValueError(f"method must be 'auto', 'exact' or 'nuts', not {self.method!r}.")
        if not (self.quantity is None or isinstance(self.quantity, str)):
            raise TypeError(
                "quantity must be a name. For a function of the parameters, add a pm.Deterministic."
            )
        if not (self.executor is None or isinstance(self.executor, Executor)):
            raise TypeError(
                "executor must be a concurrent.futures.Executor, such as "
                "Dask's client.get_executor()."
            )
        number_between("interval", self.interval, 0, 1)
        whole_number("draws", self.draws, minimum=400)


class Design:
    """A model, its scenarios and its rule, ready to run.

    Attributes
    ----------
    labels : list
        Of the analyses in `compare`, which follow the model's own.
    unborrowed : int or None
        The position of an analysis with a0 = 0, which the borrowed sample size needs.
    """

    def __init__(
        self,
        model: Model,
        scenarios: Mapping[Hashable, Any],
        options: Options,
        measures_borrowing: bool = True,
        like: "Design | None" = None,
    ) -> None:
        """`like` is the same design at another size, whose work on scenarios and a0 is reused."""
        self.options = options
        self.borrowing = borrowing = checked_borrowing(model, options.name, options.potentials)
        self.store = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        saved = None if self.store is None else self.store.saved_design()
        resumes = saved and options.random_seed is None
        self.seed: int = (
            saved["random_seed"] if saved and resumes else resolve_seed(options.random_seed)
        )

        scenarios = (
            {each.label: each for each in like.scenarios}
            if like and like.has_the_parameters_of(borrowing)
            else scenarios
        )
        self.quantity = [] if options.quantity is None else [element(model, options.quantity)]
        self.scenarios: list[Scenario] = read_scenarios(
            model, borrowing, scenarios, self.seed, self.quantity, options.claim
        )
        simulator = Simulator(borrowing, self.scenarios, options.simulate, self.quantity, self.seed)
        self.seen = read_looks(model, borrowing, options.looks, simulator.versions)
        rule = read_rule(
            options.quantity,
            options.claim,
            options.threshold,
            options.success,
            options.futility,
            len(self.seen),
        )
        self._given_sizes = self._read_sizes(options.n)

        entangled = entangles_a0(borrowing, self.quantity)
        if entangled and options.compare:
            raise ValueError(
                "Something other than the history depends on a0, so it cannot be varied alone. "
                "Leave compare out, or take that out of the model."
            )
        self.labels = list(options.compare)
        self.discountings: list[Discounting]
        if entangled:
            self.discountings = [fixed_discounting(np.empty(0))]
        elif like and like.has_the_a0_of(borrowing):
            self.discountings = like.discountings
        else:
            others = read_alternatives(borrowing, options.compare, self.seed)
            self.discountings = [own_discounting(borrowing), *others.values()]
        self.unborrowed = next(
            (k for k, d in enumerate(self.discountings) if not d.nodes.any()), None
        )
        wanted = (
            measures_borrowing and self.labels and self.quantity and not borrowing.history.improper
        )
        if wanted and self.unborrowed is None:
            self.unborrowed = len(self.discountings)
            self.discountings.append(fixed_discounting(np.zeros(borrowing.source_count)))

        stages = []
        for seen in self.seen:
            joint = Stage(borrowing, simulator.data, seen, self.quantity, joint=True)
            apart = (
                joint if entangled else Stage(borrowing, simulator.data, seen, self.quantity, False)
            )
            stages.append((apart, joint))
        own_a0 = (
            borrowing.fixed if borrowing.a0 is None else np.full(borrowing.source_count, np.nan)
        )
        settings = Settings(options.interval, options.draws, options.method)
        self.analyst = Analyst(simulator, stages, rule, settings, len(self.discountings), own_a0)
        self._typical: MovingPool | None = None

    def has_the_parameters_of(self, other: Borrowing) -> bool:
        def shapes(model: Model) -> list[Any]:
            names = {name for scenario in self.scenarios for name in scenario.full_names}
            return [
                name in model.named_vars and shape_of(model, model[name]) for name in sorted(names)
            ]

        return shapes(self.borrowing.model) == shapes(other.model)

    def has_the_a0_of(self, other: Borrowing) -> bool:
        first, second = (describe_model(each) for each in (self.borrowing, other))
        priors = [each.variables.query("role == 'parameter'") for each in (first, second)]
        same = first.sources.equals(second.sources) and priors[0].equals(priors[1])
        return bool(same and first.normalizer is second.normalizer)

    def runner(self, report: OnProgress) -> Runner:
        def identity() -> Mapping[str, Any]:
            return identify(
                self.analyst, self.borrowing, self.options.quantity, self.seen, self.discountings
            )

        return Runner(self.analyst, identity, self.options.executor, self.store, report)

    @single_blas_thread()
    def plan(self, stage: int, pilots: Sequence[Data], rng: np.random.Generator) -> MovingPool:
        """Also try the rule on a pilot, so that a fault in it shows at once."""
        analyst, apart = self.analyst, self.analyst.stages[stage][0]
        pool = self._typical = plan_pool(
            apart, pilots, self.discountings, self.options.draws / 2, rng
        )
        analyst.record(stage, rough_posterior(apart, pool, pilots[0], rng), rng)
        return pool

    @single_blas_thread()
    def plan_scenario(self, scenario: int, trials: int) -> list[MovingPool]:
        simulator, pools = self.analyst.simulator, []
        try:
            pilots = [simulator.trial(PILOTS, scenario, k) for k in range(PILOT_TRIALS)]
            for stage, (apart, _) in enumerate(self.analyst.stages):
                rng = simulator.rng(POOL, scenario, stage)
                pool = self.plan(stage, [pilot.data(stage) for pilot in pilots], rng)
                is_large = sum(map(np.size, pilots[0].data(stage))) > _FEW_DATA
                if (
                    is_large
                    and trials >= _FEWEST_TRIALS_TO_INTERPOLATE
                    and self.options.method != "nuts"
                ):
                    more = (
                        simulator.trial(PILOTS, scenario, k).data(stage) for k in itertools.count()
                    )
                    pool = with_low_rank(apart, pool, more, trials, rng)
                pools.append(pool)
        except ValueError as error:
            raise ValueError(f"In scenario {self.scenarios[scenario].label!r}: {error}") from error
        return pools

    def _read_sizes(self, n: Any) -> Array | None:
        if n is None:
            return None
        sizes = np.array(
            [number_between("n", size, 0, np.inf) for size in np.atleast_1d(n).tolist()]
        )
        if len(sizes) != len(self.seen):
            raise ValueError(
                f"n has {len(sizes)} entries, but the design has {len(self.seen)} analyses. Give "
                "the number of patients so far at each."
            )
        return sizes

    @cached_property
    def sizes(self) -> Array:
        """The patients at each analysis, or NaN if they cannot be counted."""
        if self._given_sizes is not None:
            return self._given_sizes
        borrowing, simulator = self.borrowing, self.analyst.simulator
        counts, supplied = borrowing.current_patients(), list(simulator.data.supplied.values())
        totals = [found.dist for found in borrowing.observations if is_grouped(found)]
        if counts is None or reached(totals, supplied):
            return np.full(len(self.seen), np.nan)
        by_name = {found.name: c for found, c in zip(borrowing.observations, counts, strict=True)}
        sizes = np.array(
            [sum(by_name[name][at].sum() for name, at in seen.items()) for seen in self.seen]
        )
        # Data made for each look may stand for patients who are not yet enrolled.
        sizes[:-1] *= np.nan if simulator.versions else 1
        return sizes

    @cached_property
    def informing(self) -> Array:
        """The patients at each analysis who inform the quantity, or NaN."""
        if self._given_sizes is not None or self._typical is None:
            return self.sizes
        space, quantity = (
            self.analyst.stages[-1][0].space,
            Quantity("", self.quantity, lambda draws: draws[0]),
        )
        spread = np.sqrt(np.diag(self._typical.covariance))
        point = self._typical.start + spread * np.cos(1 + np.arange(len(spread)))
        count = informing_patients(self.borrowing, space, quantity, point, spread)
        return self.sizes if count == self.sizes[-1] else np.r_[self.sizes[:-1] * np.nan, count]

    @cached_property
    def historical_sizes(self) -> Array:
        return read_historical_sizes(self.borrowing, None)
