"""Read and check a whole design, and put its parts together, before any trial runs."""

import contextlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_npp.analysis.description import describe_model
from pymc_npp.analysis.point_estimate import is_ratio
from pymc_npp.analysis.quantity import Quantity, elements
from pymc_npp.analysis.sample_size import informing_patients
from pymc_npp.basics.arguments import listed, number_between, resolve_seed
from pymc_npp.basics.progress import OnProgress
from pymc_npp.basics.threads import single_thread
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.design.data.compared import Handover, compared_flow, compared_looks
from pymc_npp.design.data.flow import DataFlow
from pymc_npp.design.data.planned import PlannedTrials
from pymc_npp.design.data.simulation import PILOTS, PLAN, Simulator, Trial, supplied_data
from pymc_npp.design.data.stages import Data, Stage, analysed_variables, entangles_a0
from pymc_npp.design.plan.alternatives import read_discounts, split_compare
from pymc_npp.design.plan.estimands import protocol_terms
from pymc_npp.design.plan.limits import require_few, require_room
from pymc_npp.design.plan.looks import Seen, patients_in, read_looks
from pymc_npp.design.plan.options import Options
from pymc_npp.design.plan.rules import Rule, first_claim, read_rule
from pymc_npp.design.plan.scenarios import Scenario, read_scenarios
from pymc_npp.design.posterior.analyst import NO_HISTORY, Analyst, Precision
from pymc_npp.design.posterior.factor import Factor, factor_of, fixed_factor
from pymc_npp.design.posterior.inference import Plan
from pymc_npp.design.posterior.planning import PILOT_TRIALS, ImproperError
from pymc_npp.design.runs.checkpoint import Checkpoint
from pymc_npp.design.runs.identity import Identity
from pymc_npp.design.runs.runner import Runner
from pymc_npp.design.runs.tasks import Simulated, Workload
from pymc_npp.model.graphs.tools import reached
from pymc_npp.model.reading.annotations import TrialPlan, annotations_of
from pymc_npp.model.reading.discount import Discount
from pymc_npp.model.reading.markers import find_terms
from pymc_npp.model.reading.observed import shape_of
from pymc_npp.model.reading.patients import is_grouped
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.writing.matching import checked_borrowing
from pymc_npp.model.writing.staleness import verify

_PILOTS_FOR_TIES = 128  # among so many, an outcome with a chance of 0.1% may well repeat
_ENTANGLED = (
    "Something other than the history depends on a0, so it cannot be varied alone. Leave compare "
    "and any mixture out, or take that out of the model."
)


def _own_factor(borrowing: Borrowing, quantity: Sequence[Graph], is_varied: bool) -> Factor:
    """a0 is integrated out, unless something besides the history depends on it."""
    if not entangles_a0(borrowing, quantity):
        return factor_of(borrowing.discount)
    if is_varied or borrowing.terms[0].info.is_summed:
        raise ValueError(_ENTANGLED)
    return NO_HISTORY


def _only_the_last(size: float, analyses: int) -> Array:
    """The sizes of a trial whose patients can be counted at its final analysis alone."""
    return np.r_[np.full(analyses - 1, np.nan), size]


def _require_the_same_plan(own: Any, other: Any) -> None:
    """A compared model analyses the design's own trials, though it may read fewer covariates."""
    if not (isinstance(own, Mapping) and isinstance(other, Mapping)):
        return
    parts = [part for part in own if part != "covariates" and part in other]
    if changed := [part for part in parts if str(own[part]) != str(other[part])]:
        raise ValueError(
            f"It would analyse the same trials, but its plan differs in {listed(changed)}. Give "
            "both one plan, or run it as a design of its own."
        )


class Design:
    """A model, its scenarios and its rule, ready to run.

    Attributes
    ----------
    labels : list
        Of the analyses in `compare`.
    positions : list of int
        Where the records keep the model's own analysis, and then each of `labels`. They have an
        analysis for each factor, and then one for each compared model.
    discounts : list of Discount
        The model's own, and then those in `compare`.
    factors : list of Factor
        One for each discount, and perhaps one more for a0 = 0.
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
        plan: TrialPlan | None = None,
        store: Checkpoint | None = None,
    ) -> None:
        """`like` is the same design at another size, whose work on scenarios and a0 is reused.

        `arrived` are the data of a trial under way, which every simulated one keeps. `plan` stands
        in for the model's own, and `store` for the checkpoint of the options.
        """
        require_few("scenarios", scenarios)
        self.options = options
        self.borrowing = borrowing = checked_borrowing(
            model, options.name, options.potentials, plain=True
        )
        self.store = store if options.checkpoint is None else Checkpoint(options.checkpoint)
        self.seed = self._resolve_seed()

        is_alike = like and list(scenarios) == [each.label for each in like.scenarios]
        if like and is_alike and like.has_the_parameters_of(borrowing):
            scenarios = {each.label: each for each in like.scenarios}
        found = {} if options.quantity is None else elements(model, options.quantity)
        require_few("claims", found)
        self.quantity = list(found.values())
        self.elements = list(found)
        self.quantity_name = self.elements[0] if len(found) == 1 else options.quantity
        if len(found) > 1 and options.claim is None:
            raise ValueError(
                f"The quantity {options.quantity!r} is a vector, which needs a claim for all its "
                "elements. Pass claim=, or one element, such as "
                f"'{options.quantity}[{self.elements[0]}]'."
            )
        self.scenarios: list[Scenario] = read_scenarios(
            model, borrowing, scenarios, self.seed, self.quantity, first_claim(options.claim)
        )
        self.planned = None
        plan = plan or annotations_of(model).plan
        if options.simulate is None and plan:
            self.planned = PlannedTrials(borrowing.model, plan, self.scenarios, options.looks)
            self.options = options = replace(options, simulate=self.planned, looks=None)
        reported = [*self.quantity, *analysed_variables(borrowing)]
        self.flow, versions = supplied_data(
            borrowing, self.scenarios, options.simulate, self.seed, reported
        )
        self.seen = read_looks(model, borrowing, options.looks, versions)
        require_few("looks", self.seen[:-1])
        for number, seen in enumerate(self.seen[:-1], 1):
            self.flow.require_arrived(seen, f"Look {number}")
        if arrived:
            self.flow.require_arrived(arrived, "seen")
        self.simulator = Simulator(
            self.flow, self.scenarios, options.simulate, versions, self.quantity, self.seed, arrived
        )
        rule = read_rule(self.quantity_name, options, len(self.seen))
        self._given_sizes = self._read_sizes(options.n)

        discounts, models = split_compare(options.compare)
        self.discounts: list[Discount]
        self.factors: list[Factor]
        if like and like.has_the_a0_of(borrowing) and not entangles_a0(borrowing, self.quantity):
            self.discounts, self.factors = like.discounts, like.factors
        else:
            self.discounts, self.factors = self._read_discounts(discounts, measures_borrowing)
        at_zero = [k for k, factor in enumerate(self.factors) if not factor.nodes.any()]
        self.unborrowed = at_zero[0] if at_zero else None
        position_of = {label: 1 + k for k, label in enumerate(discounts)}
        position_of |= {label: len(self.factors) + k for k, label in enumerate(models)}
        self.labels = list(options.compare)
        self.positions = [0, *(position_of[label] for label in self.labels)]

        forgets = options.discount is not None and not self.borrows
        self.analyst = self._analyst(
            self.flow, self.seen, self.quantity, self.factors, rule, forgets
        )
        self.flows = [self.flow]
        others = []
        for label, other in models.items():
            try:
                others.append(self._compared(other, rule))
            except ValueError as error:
                raise ValueError(f"The compared model {label!r} does not fit. {error}") from error
        self.analyst.others = others
        self.workload = Workload(self.simulator, self.analyst)
        self._typical: Plan | None = None

    def _resolve_seed(self) -> int:
        """Without a seed of its own, a design that resumes takes that of its checkpoint."""
        seed = self.options.random_seed
        if seed is None and self.store:
            saved = self.store.saved_design()
            if saved:
                seed = saved["random_seed"]
        return resolve_seed(seed)

    def _read_discounts(
        self, compared: Mapping[Hashable, Any], measures_borrowing: bool
    ) -> tuple[list[Discount], list[Factor]]:
        borrowing = self.borrowing
        if self.options.discount is not None:
            if entangles_a0(borrowing, self.quantity):
                raise ValueError(_ENTANGLED)
            [chosen] = read_discounts(borrowing, [self.options.discount], self.seed)
            return [chosen], [factor_of(chosen)]
        factors = [_own_factor(borrowing, self.quantity, is_varied=bool(compared))]
        own = borrowing.discount
        if own.is_from_data:
            own = replace(own, values=None)  # each trial finds its own
        others = read_discounts(borrowing, list(compared.values()), self.seed)
        factors += [factor_of(discount) for discount in others]
        # The patients borrowed are measured against an analysis with a0 = 0.
        needs_zero = measures_borrowing and self.options.compare and len(self.quantity) == 1
        all_borrow = all(factor.nodes.any() for factor in factors)
        if needs_zero and all_borrow and not borrowing.history.improper:
            factors.append(fixed_factor(np.zeros(borrowing.source_count)))
        return [own, *others], factors

    def _analyst(
        self,
        flow: DataFlow,
        looks: Sequence[Seen],
        quantity: Sequence[Graph],
        factors: Sequence[Factor],
        rule: Rule,
        forgets: bool = False,
    ) -> Analyst:
        """With `forgets`, its one a0 is 0, and so it spends no work on the history."""
        borrowing = flow.borrowing
        own_a0 = (
            borrowing.fixed if borrowing.a0 is None else np.full(borrowing.source_count, np.nan)
        )
        if forgets:
            factors, own_a0 = [NO_HISTORY], np.zeros(borrowing.source_count)
        by_nuts = self.options.method == "nuts"
        entangled = entangles_a0(borrowing, quantity)
        has_a0_rule = any(factor.rule for factor in factors)
        # A conflict is tested row by row, and a compared model has rows of its own.
        may_condense = flow is self.flow and not has_a0_rule
        condensing = self.planned.condensing if self.planned and may_condense else None
        # Analyses of the same rows, with more follow-up, share what is compiled.
        distinct = {id(seen): seen for seen in looks}
        stages = {
            key: Stage(flow, seen, quantity, entangled, has_a0_rule, forgets, condensing)
            for key, seen in distinct.items()
        }
        joint_stages = []
        is_a0_apart = not (entangled or borrowing.terms[0].info.is_summed or factors[0].rule)
        is_own = flow is not self.flow or self.options.discount is None
        if by_nuts and is_a0_apart and is_own:
            joint_stages = [Stage(flow, seen, quantity, joint=True) for seen in looks]
        return Analyst(
            [stages[id(seen)] for seen in looks],
            joint_stages,
            factors,
            rule,
            self.options.interval,
            self.options.draws,
            by_nuts,
            self.seed,
            own_a0,
        )

    def _compared(self, model: Model, rule: Rule) -> tuple[Analyst, Handover]:
        discounted = [term.potential for term in find_terms(model.root)]
        # A Potential that keeps its own data is the same in every trial, so it may count as prior.
        roles = {
            each.name: "current" if each.name in self.flow.terms else "prior"
            for each in model.root.potentials
            if each not in discounted
        }
        borrowing = checked_borrowing(model, None, roles, plain=True)
        found = elements(model, self.options.quantity) if self.options.quantity else {}
        quantity = list(found.values())
        has_vector = len(found) > 1 or len(self.elements) > 1
        if has_vector and list(found) != self.elements:
            raise ValueError(f"Its quantity has other elements than {listed(self.elements)}.")
        supplied = {slot.name for slot in self.flow.supplied}
        plan = annotations_of(model).plan
        if self.planned is not None and plan is not None:
            _require_the_same_plan(self.planned.values, getattr(plan, "identity", None))
        lacking = [] if plan is None else sorted(set(plan.data) - supplied)
        if lacking:
            raise ValueError(
                f"The trials have no {listed(lacking)}. Give it only terms that the design's own "
                "formula has."
            )
        flow = compared_flow(self.flow, borrowing, [*quantity, *analysed_variables(borrowing)])
        factor = _own_factor(borrowing, quantity, is_varied=False)
        self.flows.append(flow)
        looks = compared_looks(self.seen, flow)
        analyst = self._analyst(flow, looks, quantity, [factor], rule)
        return analyst, Handover(self.flow, flow)

    def has_the_parameters_of(self, other: Borrowing) -> bool:
        names = sorted({name for scenario in self.scenarios for name in scenario.full_names})

        def shapes(model: Model) -> list[Any]:
            return [
                shape_of(model, model[name]) if name in model.named_vars else None for name in names
            ]

        return shapes(self.borrowing.model) == shapes(other.model)

    def has_the_a0_of(self, other: Borrowing) -> bool:
        own, theirs = self.borrowing.discount, other.discount
        if own.identity() != theirs.identity() or own.normalizer is not theirs.normalizer:
            return False
        if not self._has_the_c_of(other):
            return False
        first, second = describe_model(self.borrowing), describe_model(other)
        first_priors = first.variables.query("role == 'parameter'")
        second_priors = second.variables.query("role == 'parameter'")
        return bool(first.sources.equals(second.sources) and first_priors.equals(second_priors))

    def _has_the_c_of(self, other: Borrowing) -> bool:
        """Whether any C that was fitted for the compared discounts fits the other's history too."""
        own = self.borrowing.discount.normalizer  # which each model has been checked against
        for fitted in {each.normalizer for each in self.discounts}:
            if fitted is not None and fitted is not own:
                try:
                    verify(fitted.fingerprint, other.history, fitted.sources)
                except ValueError:
                    return False
        return True

    def require_room_for(self, trials: int) -> None:
        analyses = len(self.seen) * self.analyst.count * max(len(self.quantity), 1)
        require_room(trials, len(self.scenarios), analyses)

    @property
    def borrows(self) -> bool:
        """Whether any of its discounts lets a history count."""
        return any(factor.nodes.any() or not factor.nodes.size for factor in self.factors)

    @cached_property
    def protocol_terms(self) -> list[dict[str, float]]:
        """For each scenario. They are unknown if the user's `simulate` draws the patients."""
        if self.options.simulate is not self.planned:
            return [{} for _ in self.scenarios]
        return protocol_terms(self.borrowing.model, self.scenarios)

    @property
    def may_stop(self) -> bool:
        """Whether there is an interim analysis, or a rule for futility."""
        return len(self.seen) > 1 or self.analyst.rule.has_futility

    @property
    def quantity_names(self) -> list[str]:
        """A name for each element of the quantity."""
        if len(self.elements) > 1:
            return [f"{self.quantity_name}[{label}]" for label in self.elements]
        return list(self.elements)

    def runner(
        self, report: OnProgress, resumable: bool = False, store: Checkpoint | None = None
    ) -> Runner:
        """`store` stands in for the design's own."""
        identity = Identity(
            self.workload, self.flows, self.options, self.seen, self.scenarios, self.discounts
        )
        executor = self.options.executor
        return Runner(
            self.workload, identity if resumable else None, executor, store or self.store, report
        )

    @single_thread()
    def plan(self, stage: int, pilots: Sequence[Data], rng: np.random.Generator) -> Plan:
        """Plan a stage from pilot trials. A rule that fails on all of them raises at once."""
        plan = self._typical = self.analyst.plan(stage, pilots, rng)
        for pilot in pilots[1:PILOT_TRIALS]:
            with contextlib.suppress(Exception):  # the user's rule may raise anything
                self.analyst.try_rule(stage, plan, pilot, rng)
                return plan
        self.analyst.try_rule(stage, plan, pilots[0], rng)
        return plan

    def simulated(self, scenario: int, stops: tuple[str, ...]) -> Simulated:
        """Plan the trials of a scenario. `stops` are the decisions that end one."""
        simulator = self.simulator
        try:
            plans, precision = self.plans(
                partial(simulator.trial, PILOTS, scenario), partial(simulator.rng, PLAN, scenario)
            )
        except ImproperError:
            raise
        except ValueError as error:
            raise ValueError(f"In scenario {self.scenarios[scenario].label!r}: {error}") from error
        return Simulated(scenario, plans, precision, stops)

    def plans(
        self, pilot: Callable[[int], Trial], rng_of_stage: Callable[[int], np.random.Generator]
    ) -> tuple[dict[int, Plan], Precision]:
        """Plan every stage from some pilot trials, which are given by their numbers."""
        kinds = [slot.input.dtype for slot in self.flow.slots if slot.outcome is not None]
        may_tie = not any(kind.startswith("float") for kind in kinds)
        pilots = [pilot(k) for k in range(_PILOTS_FOR_TIES if may_tie else PILOT_TRIALS)]
        plans = {
            stage: self.plan(stage, [each.data(stage) for each in pilots], rng_of_stage(stage))
            for stage in range(len(self.seen))
        }
        ties = any(each.examples for plan in plans.values() for each in (plan, *plan.others))
        return plans, Precision(settles_ties=ties)

    def _read_sizes(self, n: Any) -> Array | None:
        if n is None:
            return None
        sizes = np.array([number_between("n", v, 0, np.inf) for v in np.atleast_1d(n).tolist()])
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
        supplied = [slot.home for slot in self.flow.supplied if slot.outcome is None]
        totals = [found.dist for found in borrowing.observations if is_grouped(found)]
        if reached(totals, supplied):
            return np.full(len(self.seen), np.nan)
        sizes = np.array([patients_in(borrowing, seen) for seen in self.seen])
        # Data made for each look may stand for patients who are not yet enrolled.
        return _only_the_last(sizes[-1], len(sizes)) if simulator.versions else sizes

    @property
    def is_of_a_ratio(self) -> bool:
        quantity = Quantity(str(self.quantity_name), self.quantity, lambda draws: draws[0])
        return is_ratio(self.borrowing.model, quantity)

    @cached_property
    def informing(self) -> Array:
        """The patients at each analysis who inform the quantity, or NaN."""
        if self._given_sizes is not None or self._typical is None or len(self.quantity) > 1:
            return self.sizes
        space, start = self.analyst.stages[-1].space, self._typical.start
        quantity = Quantity("", self.quantity, lambda draws: draws[0])
        [spread], [means] = start.spread, start.means
        # Step off the mode, unequally in each coordinate. A row whose own mode lay there would
        # have a score of 0, and so seem to inform nothing.
        point = np.median(means, axis=0) + spread * np.cos(1 + np.arange(len(spread)))
        count = informing_patients(self.borrowing, space, quantity, point, spread)
        return self.sizes if count == self.sizes[-1] else _only_the_last(count, len(self.sizes))
