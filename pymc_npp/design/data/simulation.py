"""Draw the data of one trial."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph
from pymc_npp.design.data.flow import DataFlow, Slot
from pymc_npp.design.data.planned import TALLIES, PlannedTrials
from pymc_npp.design.data.spread import Spread
from pymc_npp.design.plan.intake import axes_of, take_in
from pymc_npp.design.plan.looks import Seen
from pymc_npp.design.plan.options import Simulate
from pymc_npp.design.plan.scenarios import Scenario, require_complete
from pymc_npp.model.graphs.running import Forward
from pymc_npp.model.reading.observed import fill_gaps
from pymc_npp.model.reading.power_model import Borrowing

# Separate streams of random numbers under one seed.
TRIALS, PILOTS, PLAN, SPREAD = range(4)
_TRIALS_INSPECTED = 8  # to tell whether simulate keeps the rows that were seen


@lru_cache(maxsize=4)
def _rising(count: int) -> Array:
    return np.linspace(1, 2, count)


class Trial(NamedTuple):
    versions: list[list[Array]]  # of the data: one, or one for each analysis
    truth: Any  # of the quantity, or of each of its elements
    tallies: Any = None  # of a plan, for each analysis
    log_likelihoods: Array | None = None  # under each scenario of a spread

    def data(self, stage: int) -> list[Array]:
        return self.versions[min(stage, len(self.versions) - 1)]

    @property
    def checksum(self) -> float:
        """A number that changes with the data, and hardly at all with rounding."""
        values = np.concatenate([array.ravel() for array in self.versions[-1]]).astype(float)
        return float(np.arctan(values) @ _rising(len(values)))


class Supplied:
    """Checks what `simulate` returns for one slot. It holds no model, so that it can be pickled."""

    def __init__(self, flow: DataFlow, slot: Slot) -> None:
        self.name = slot.name
        self.placeholder = slot.placeholder
        self.restored = slot.restored
        self.unchanging = slot.unchanging
        self.mask_axes = None if slot.present is None else slot.present.ndim
        self._axes = axes_of(flow.model, slot.name, slot.placeholder.shape)
        self._has_gaps = bool(np.isnan(self.placeholder).any())

    def checked(self, returned: Any) -> tuple[Array, list[Array]]:
        """Return the values, and their mask if they have one."""
        what, old = f"The {self.name!r} that simulate returned", self.placeholder
        given = take_in(what, returned, self._axes)
        if given.shape != old.shape:
            raise ValueError(
                f"{what} has shape {given.shape}, but the model's has shape {old.shape}. The "
                "model sets the trial's size."
            )
        if self.restored is not None:
            given = np.where(self.restored, old, given)
        if self._has_gaps:
            given = np.where(np.isnan(old), 0, given)
        given, masks = self._masked(given)
        if np.isnan(given).any():
            raise ValueError(
                f"{what} has masked or NaN values. For dropout, return the observed variable under "
                "its own name, as a masked array in every trial. Only whole outcomes may be "
                "masked; for parts of a multivariate one, put NaN in the model's placeholder."
            )
        values = np.array(given, dtype=old.dtype, order="C")
        is_same = given.dtype == old.dtype or (values == given).all()
        if not (is_same or np.allclose(values, given, rtol=1e-6, atol=0)):
            raise ValueError(f"{what} has values that are not {old.dtype}.")
        held = self.unchanging
        if held is not None and not np.allclose(values[held], old[held]):
            raise ValueError(
                f"simulate changes entries of {self.name!r} that the current rows share with the "
                "history, a prior or the rows already seen, as they do through a mean. Write that "
                "part with fixed numbers, or return those entries as they are."
            )
        return values, masks

    def _masked(self, given: Array) -> tuple[Array, list[Array]]:
        """Fill in the outcomes that are missing, and mark those that are present.

        If some outcome is only partly missing, every NaN is left for the caller to refuse.
        """
        if self.mask_axes is None:
            return given, []
        gaps = np.isnan(given)
        within_outcome = tuple(range(self.mask_axes, gaps.ndim))
        is_missing = gaps.any(axis=within_outcome)
        if (is_missing != gaps.all(axis=within_outcome)).any():
            return given, []
        if gaps.all():
            given = self.placeholder
        elif gaps.any():
            given = fill_gaps(given, gaps)
        return given, [np.asarray(~is_missing)]


def checked_data(
    checks: Sequence[Supplied], given: Sequence[Any]
) -> tuple[list[Array], list[Array]]:
    """The values of some slots, and the masks of those that have one."""
    pairs = [check.checked(each) for check, each in zip(checks, given, strict=True)]
    return [values for values, _ in pairs], [mask for _, masks in pairs for mask in masks]


def supplied_data(
    borrowing: Borrowing,
    scenarios: Sequence[Scenario],
    simulate: Simulate | None,
    seed: int,
    others: Sequence[Graph],
) -> tuple[DataFlow, int | None]:
    """Try `simulate`. Also return the number of data sets, if it gives one for each analysis."""
    if simulate is None and borrowing.potentials("current"):
        raise ValueError(
            "Current data in a Potential cannot be drawn from the model. Pass simulate=, and "
            "return their pm.Data from it."
        )
    parts, versions = ([], None) if simulate is None else _tried(simulate, scenarios, seed)
    masked = {name for part in parts for name, value in part.items() if _has_mask(value)}
    flow = DataFlow(borrowing, list(parts[0]) if parts else [], others, masked)
    if not flow.inputs:
        raise ValueError(
            "The model has no current data to simulate. Give it an observed variable of the "
            "trial's size, or return the pm.Data of its Potential from simulate."
        )
    if versions and flow.drawn:
        raise ValueError(
            "simulate returns the data of each analysis, so it must return every outcome. "
            f"Add {flow.drawn[0].name!r}."
        )
    return flow, versions


def _tried(
    simulate: Simulate, scenarios: Sequence[Scenario], seed: int
) -> tuple[list[Any], int | None]:
    """The data sets of one trial in each scenario, the last scenario's first, and their number."""
    parts: list[Any] = []
    versions = None
    for scenario in scenarios:
        rng = _generator(seed, PILOTS, scenario, 0)
        try:
            returned = simulate(scenario.draw(rng), rng)
        except KeyError as error:
            raise ValueError(
                f"simulate asks for {error}, which scenario {scenario.label!r} lacks. Add it."
            ) from error
        versions = len(returned) if isinstance(returned, list | tuple) else None
        data_sets = list(returned) if versions else [returned]
        if not all(isinstance(each, Mapping) for each in data_sets):
            raise TypeError(
                "simulate must return a dict from the names of current data to arrays, or a "
                "list with one for each analysis."
            )
        parts = data_sets + parts
    return parts, versions


def _has_mask(value: Any) -> bool:
    if isinstance(value, Mapping):
        return any(map(_has_mask, value.values()))
    return np.ma.isMaskedArray(value) or bool(np.isnan(take_in("simulate's data", value, ())).any())


def _generator(seed: int, stream: int, scenario: Scenario, index: int) -> np.random.Generator:
    """Keyed by the label, so that a scenario's trials do not depend on the others."""
    label = str(scenario.label).encode()
    return np.random.default_rng([seed, stream, index, len(label), *label])


class Simulator:
    """`seen` names the data that are real, which every trial then keeps."""

    def __init__(
        self,
        flow: DataFlow,
        scenarios: Sequence[Scenario],
        simulate: Simulate | None,
        versions: int | None,
        quantity: Sequence[Graph],
        seed: int,
        seen: Seen | None = None,
    ) -> None:
        self.scenarios = [replace(each, dists={}) for each in scenarios]  # workers need only draws
        self.simulate = simulate
        self.seed = seed
        self.versions = versions
        self.tallies = len(TALLIES) if isinstance(simulate, PlannedTrials) else 0
        self._supplied = [Supplied(flow, slot) for slot in flow.supplied]
        self._dtypes = [slot.input.dtype for slot in flow.drawn]
        self._shapes = [slot.placeholder.shape for slot in flow.drawn]
        self._forward: dict[tuple[str, ...], Forward] = {}
        for scenario in scenarios:
            if scenario.full_names not in self._forward:
                given = scenario.variables(flow.model)
                outputs = _outcome_graphs(flow, given, quantity, seen or {})
                require_complete(flow.model, scenario, outputs)
                inputs = [*given, *(slot.input for slot in flow.supplied)]
                self._forward[scenario.full_names] = Forward(inputs, outputs)
        if seen:
            self._keep_seen(flow, seen)

    def rng(self, stream: int, scenario: int, index: int) -> np.random.Generator:
        return _generator(self.seed, stream, self.scenarios[scenario], index)

    def trial(self, stream: int, scenario: int, index: int) -> Trial:
        rng = self.rng(stream, scenario, index)
        truth = self.scenarios[scenario].draw(rng)
        supplied: list[tuple[list[Array], list[Array]]] = [([], [])]
        tallies = None
        if self.simulate is not None:
            returned = self.simulate({name: value.copy() for name, value in truth.items()}, rng)
            if self.versions and len(returned) != self.versions:
                raise ValueError(f"simulate must return {self.versions} data sets every time.")
            supplied = list(map(self._checked, returned if self.versions else [returned]))
            tallies = [each.tallies for each in returned] if self.tallies else None
        forward = self._forward[self.scenarios[scenario].full_names]
        final_values, _ = supplied[-1]
        drawn = forward.draw([*truth.values(), *final_values], rng)
        count = len(self._dtypes)
        outcomes = [
            np.array(value, dtype, order="C")
            for value, dtype in zip(drawn[:count], self._dtypes, strict=True)
        ]
        versions = [[*values, *outcomes, *masks] for values, masks in supplied]
        return Trial(versions, _true_quantity(drawn[count:]), tallies)

    def among(self, spread: Spread, scenario: int, rng: np.random.Generator) -> Trial:
        """A planned trial under one scenario of a spread. Its true quantity is not worked out."""
        assert isinstance(self.simulate, PlannedTrials)
        points = spread.points(rng)
        analyses = self.simulate.under(spread.likelihood.named(points[scenario]), rng)
        versions = [self._checked(each)[0] for each in analyses]
        tallies = [each.tallies for each in analyses]
        return Trial(versions, np.nan, tallies, spread.likelihood(points, versions[-1]))

    def of_counts(self, counts: Array, stage: int) -> list[Array]:
        """The data of one analysis of a listed outcome."""
        if isinstance(self.simulate, PlannedTrials):
            assert not isinstance(self.simulate.counts, str)
            return self._checked(self.simulate.counts.data(counts, stage))[0]
        parts = np.split(counts, np.cumsum([math.prod(shape) for shape in self._shapes]))
        forms = zip(parts, self._shapes, self._dtypes, strict=False)
        return [np.array(part.reshape(shape), dtype) for part, shape, dtype in forms]

    def _checked(self, returned: Any) -> tuple[list[Array], list[Array]]:
        names = [each.name for each in self._supplied]
        if not isinstance(returned, Mapping) or set(returned) != set(names):
            raise ValueError(f"simulate must return a dict with {listed(names)} every time.")
        return checked_data(self._supplied, [returned[name] for name in names])

    def _keep_seen(self, flow: DataFlow, seen: Seen) -> None:
        """Rows seen keep their covariates, unless `simulate` extends their follow-up."""
        drawn = {slot.name for slot in flow.drawn}
        held = flow.rows({name: at for name, at in seen.items() if name in drawn})
        followed = flow.rows({name: at for name, at in seen.items() if name not in drawn})
        for slot, check in zip(flow.supplied, self._supplied, strict=True):
            read = flow.reads(held, slot.input)
            if read is None:
                continue
            # If more rows are read than were seen, they are read through a summary, such as a mean.
            most = max(len(at) for name, at in seen.items() if name in drawn)
            if read.ndim and read.reshape(len(read), -1).any(axis=1).sum() > most:
                check.unchanging = _union(check.unchanging, read)
            else:
                check.restored = _union(check.restored, read)
        self._require_only_follow_up(flow, followed)

    def _require_only_follow_up(self, flow: DataFlow, followed: Sequence[Graph]) -> None:
        """`followed` are the log likelihoods of the rows seen whose outcomes `simulate` returns."""
        pilots = [self.trial(PILOTS, 0, k).versions[-1] for k in range(_TRIALS_INSPECTED)]
        for position, slot in enumerate(flow.supplied):
            if (read := flow.reads(followed, slot.input)) is not None:
                old = slot.placeholder[read].astype(float)
                changes = np.array([data[position][read] - old for data in pilots])
                # More follow-up moves times, counts and flags one way only.
                if min(changes.max(), -changes.min()) > 1e-9 * np.abs(old).max():
                    raise ValueError(
                        f"simulate draws {slot.name!r} afresh for rows that were seen. It must "
                        "keep those, or leave the outcomes to the model."
                    )


def _true_quantity(elements: Sequence[Array]) -> Any:
    """NaN for no quantity, a number for one element, or else a vector."""
    if not elements:
        return np.float64(np.nan)
    values = np.array([float(each) for each in elements])
    return values[0] if len(values) == 1 else values


def _union(first: Array | None, second: Array) -> Array:
    return second if first is None else first | second


def _outcome_graphs(
    flow: DataFlow, given: Sequence[Graph], quantity: Sequence[Graph], seen: Seen
) -> list[Graph]:
    """Each outcome is drawn from the true values, and from the outcomes drawn or seen before it."""
    values = {slot: slot.input for slot in flow.supplied}
    for slot in flow.order:
        assert slot.outcome is not None
        [drawn] = flow.given([slot.outcome.dist], values, given)
        if slot.name in seen:
            drawn = pt.switch(flow.outcomes_in(slot, seen), slot.placeholder, drawn)
        values[slot] = drawn.astype(slot.input.dtype)
    return [*(values[slot] for slot in flow.drawn), *flow.given(quantity, values, given)]
