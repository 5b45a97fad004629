"""Read and check a whole design, and put its parts together, before any trial runs."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pymc_npp.analysis.description import describe_model
from pymc_npp.analysis.quantity import Quantity, element
from pymc_npp.analysis.sample_size import informing_patients, read_historical_sizes
from pymc_npp.backend.graphs import reached
from pymc_npp.common import Array, number_between, resolve_seed
from pymc_npp.design.data.simulation import PILOTS, PLAN, Simulator, supplied_data
from pymc_npp.design.data.stages import Data, Stage, analysed_variables, entangles_a0
from pymc_npp.design.plan.alternatives import A0Prior, fixed_prior, own_prior, read_alternatives
from pymc_npp.design.plan.looks import Seen, read_looks
from pymc_npp.design.plan.options import Options
from pymc_npp.design.plan.rules import read_rule
from pymc_npp.design.plan.scenarios import Scenario, read_scenarios
from pymc_npp.design.posterior.analyst import Analyst, Precision
from pymc_npp.design.posterior.discounting import Discounting, discounting_of
from pymc_npp.design.posterior.inference import Plan
from pymc_npp.design.posterior.planning import PILOT_TRIALS
from pymc_npp.design.posterior.records import Field
from pymc_npp.design.runs.checkpoint import Checkpoint
from pymc_npp.design.runs.identity import Identity
from pymc_npp.design.runs.runner import Runner
from pymc_npp.design.runs.tasks import Simulated, Workload
from pymc_npp.progress import OnProgress
from pymc_npp.reading.observed import shape_of
from pymc_npp.reading.patients import is_grouped
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.variables import Model
from pymc_npp.threads import single_thread
from pymc_npp.writing.matching import checked_borrowing

_PILOTS_FOR_TIES = 128  # among so many, an outcome with a chance of 0.1% may well repeat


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
        arrived: Seen | None = None,
    ) -> None:
        """`like` is the same design at another size, whose work on scenarios and a0 is reused.

        `arrived` are the data of a trial under way, which every simulated one keeps.
        """
        self.options = options
        self.borrowing = borrowing = checked_borrowing(model, options.name, options.potentials)
        self.store = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        saved = self.store.saved_design() if self.store and options.random_seed is None else None
        self.seed = resolve_seed(saved["random_seed"] if saved else options.random_seed)

        if like and like.has_the_parameters_of(borrowing):
            scenarios = {each.label: each for each in like.scenarios}
        self.quantity, self.quantity_name = [], options.quantity
        if options.quantity is not None:
            graph, self.quantity_name = element(model, options.quantity)
            self.quantity = [graph]
        self.scenarios: list[Scenario] = read_scenarios(
            model, borrowing, scenarios, self.seed, self.quantity, options.claim
        )
        reported = [*self.quantity, *analysed_variables(borrowing)]
        self.reach, versions = supplied_data(
            borrowing, self.scenarios, options.simulate, self.seed, reported
        )
        self.seen = read_looks(model, borrowing, options.looks, versions)
        for number, seen in enumerate(self.seen[:-1], 1):
            self.reach.require_arrived(seen, f"Look {number}")
        if arrived:
            self.reach.require_arrived(arrived, "seen")
        self.simulator = Simulator(
            self.reach,
            self.scenarios,
            options.simulate,
            versions,
            self.quantity,
            self.seed,
            arrived,
        )
        rule = read_rule(
            self.quantity_name,
            options.claim,
            options.threshold,
            options.success,
            options.futility,
            len(self.seen),
        )
        self._given_sizes = self._read_sizes(options.n)

        entangled, self.labels = entangles_a0(borrowing, self.quantity), list(options.compare)
        self.priors: list[A0Prior]
        self.discountings: list[Discounting]
        if like and not entangled and like.has_the_a0_of(borrowing):
            self.priors, self.discountings = like.priors, like.discountings
        else:
            self.priors = self._read_priors(entangled, measures_borrowing)
            self.discountings = [discounting_of(*prior[:-1]) for prior in self.priors]
        self.unborrowed = next((k for k, p in enumerate(self.priors) if not p.values.any()), None)

        def stages(joint: bool) -> list[Stage]:
            return [Stage(self.reach, seen, self.quantity, joint) for seen in self.seen]

        by_nuts, is_fixed = options.method == "nuts", borrowing.a0 is None
        self.analyst = Analyst(
            stages(entangled),
            stages(True) if by_nuts and not entangled else [],
            self.discountings,
            rule,
            options.interval,
            options.draws,
            by_nuts,
            self.seed,
            borrowing.fixed if is_fixed else np.full(borrowing.source_count, np.nan),
        )
        self.workload = Workload(self.simulator, self.analyst)
        self._typical: Plan | None = None

    def _read_priors(self, entangled: bool, measures_borrowing: bool) -> list[A0Prior]:
        borrowing = self.borrowing
        if entangled and self.labels:
            raise ValueError(
                "Something other than the history depends on a0, so it cannot be varied alone. "
                "Leave compare out, or take that out of the model."
            )
        if entangled:
            return [fixed_prior(np.empty(0))]
        others = read_alternatives(borrowing, self.options.compare, self.seed)
        priors = [own_prior(borrowing), *others]
        wanted = measures_borrowing and others and self.quantity and not borrowing.history.improper
        if wanted and all(prior.values.any() for prior in priors):
            priors.append(fixed_prior(np.zeros(borrowing.source_count)))
        return priors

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

    def runner(self, report: OnProgress, resumable: bool = False) -> Runner:
        identity = Identity(self.workload, self.reach, self.options, self.seen)
        executor = self.options.executor
        return Runner(self.workload, identity if resumable else None, executor, self.store, report)

    @single_thread()
    def plan(self, stage: int, pilots: Sequence[Data], rng: np.random.Generator) -> Plan:
        """Also try the rule on a pilot, so that a fault in it shows at once."""
        plan = self._typical = self.analyst.plan(stage, pilots, rng)
        self.analyst.try_rule(stage, plan, pilots[0], rng)
        return plan

    def simulated(self, scenario: int, stops: tuple[Field, ...]) -> Simulated:
        """Plan the trials of a scenario. `stops` are the decisions that end one."""
        simulator, plans = self.simulator, {}
        kinds = [slot.input.dtype for slot in self.reach.slots if slot.outcome is not None]
        may_tie = not any(kind.startswith("float") for kind in kinds)
        try:
            count = _PILOTS_FOR_TIES if may_tie else PILOT_TRIALS
            pilots = [simulator.trial(PILOTS, scenario, k) for k in range(count)]
            for stage in range(len(self.seen)):
                rng = simulator.rng(PLAN, scenario, stage)
                plans[stage] = self.plan(stage, [pilot.data(stage) for pilot in pilots], rng)
        except ValueError as error:
            raise ValueError(f"In scenario {self.scenarios[scenario].label!r}: {error}") from error
        ties = any(plan.examples for plan in plans.values())
        return Simulated(scenario, plans, Precision(settles_ties=ties), stops)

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
        borrowing, simulator = self.borrowing, self.simulator
        counts = borrowing.current_patients()
        supplied = [slot.home for slot in self.reach.supplied if slot.outcome is None]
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
        space, start = self.analyst.stages[-1].space, self._typical.start
        quantity = Quantity("", self.quantity, lambda draws: draws[0])
        spread = np.linalg.norm(start.central_factor, axis=1) + np.ptp(start.means, axis=0) / 6
        point = np.median(start.means, axis=0) + spread * np.cos(1 + np.arange(len(spread)))
        count = informing_patients(self.borrowing, space, quantity, point, spread)
        return self.sizes if count == self.sizes[-1] else np.r_[self.sizes[:-1] * np.nan, count]

    @cached_property
    def historical_sizes(self) -> Array:
        return read_historical_sizes(self.borrowing, None)
