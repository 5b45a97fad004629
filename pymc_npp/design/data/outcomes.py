"""List the likely outcomes of a trial whose current data are a few counts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from pymc_npp.basics.types import Array, Graph
from pymc_npp.design.data.flow import DataFlow
from pymc_npp.design.data.planned import TALLIES, PlannedTrials
from pymc_npp.design.plan.estimands import TrueValues
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.model.graphs.densities import log_density
from pymc_npp.model.graphs.numpy_graph import Program
from pymc_npp.model.graphs.running import stabilized
from pymc_npp.model.graphs.tools import frozen, substitute

_MOST_COUNTS, _LARGEST_COUNT, _MOST_OUTCOMES = 8, 100_000, 2_000_000
_MOST_WORK = 5e9  # outcomes times draws of a sampling prior
_MOST_TABLE_ENTRIES = 50_000_000  # values of one count times draws
_TAIL = 1e-6  # the chance that is cut from each end of a count's distribution
_LEFT_OUT = 5e-5  # the chance, in all, of a scenario's rarest outcomes, which are not listed
_BLOCK_ELEMENTS = 2_000_000
_POINTS_AT_ONCE = 2048  # for which chances are worked out


_AS_TOTALS = ", or write the outcomes as totals, such as a Binomial for each arm"


class TooManyOutcomesError(ValueError):
    def __init__(self, reason: str, other_remedy: str = _AS_TOTALS) -> None:
        super().__init__(
            f"method='exact' sums over a few independent counts, but {reason}. Leave method out "
            f"and pass trials{other_remedy}."
        )


class Chances(NamedTuple):
    """Of each value of each count, under each draw of one scenario."""

    tables: list[Array]  # for each count: (value, draw)
    truth: Array  # the quantity, for each draw

    def blocks(self, outcomes: Array) -> Iterator[tuple[slice, Array]]:
        """Yield some outcomes, and their chances under each draw."""
        step = max(1, _BLOCK_ELEMENTS // len(self.truth))
        for start in range(0, len(outcomes), step):
            block = outcomes[start : start + step]
            chances = np.ones(1)
            for table, values in zip(self.tables, block.T, strict=True):
                chances = chances * table[values.clip(max=len(table) - 1)]
            yield slice(start, start + step), chances

    def mass(self, outcomes: Array) -> Array:
        return np.concatenate([chances.mean(axis=1) for _, chances in self.blocks(outcomes)])


class Outcomes:
    """`counts` has a row for each outcome. `masses` has one for each scenario."""

    def __init__(
        self, flow: DataFlow, scenarios: Sequence[Scenario], quantity: Sequence[Graph]
    ) -> None:
        self._flow = flow
        self._quantity = quantity
        self._shapes = [slot.placeholder.shape for slot in flow.slots]
        self._require_counts()
        self._programs: dict[tuple[str, ...], Program] = {}
        self.chances = [self._chances(scenario) for scenario in scenarios]
        likely = [self._likely(chances) for chances in self.chances]
        self.counts = np.unique(np.vstack(likely), axis=0)
        self._require_few(len(self.counts), 1)
        self.masses = np.array([chances.mass(self.counts) for chances in self.chances])

    def _require_counts(self) -> None:
        size = sum(np.prod(shape, dtype=int) for shape in self._shapes)
        if size > _MOST_COUNTS:
            raise TooManyOutcomesError(f"there are too many outcomes: the data hold {size} numbers")
        flow = self._flow
        for slot in flow.slots:
            found = flow.terms[slot.name]
            others = [each for each in flow.slots if each is not slot]
            if slot.input.dtype.startswith("float"):
                raise TooManyOutcomesError(f"{slot.name!r} is continuous")
            has_gaps = found.rows is not None and len(found.rows) != found.row_count
            is_chained = any(flow.reads([found.logp], s.input) is not None for s in others)
            if found.logp.ndim != slot.input.ndim or has_gaps or is_chained:
                raise TooManyOutcomesError(
                    f"the entries of {slot.name!r} are not independent counts"
                )
            if flow.reads(flow.express(self._quantity), slot.input) is not None:
                raise TooManyOutcomesError(f"the quantity depends on {slot.name!r} itself")

    @staticmethod
    def _require_few(outcomes: float, draws: int) -> None:
        if outcomes > _MOST_OUTCOMES or outcomes * draws > _MOST_WORK:
            raise TooManyOutcomesError(f"there are too many outcomes: about {outcomes:.2g}")

    def _program(self, scenario: Scenario) -> Program:
        """From true values and one count for every entry, to its log chances and the quantity."""
        if scenario.full_names not in self._programs:
            flow = self._flow
            given = scenario.variables(flow.model)
            parents = [*flow.model.basic_RVs, *given]
            logps = [log_density(s.outcome.dist, s.input, parents) for s in flow.slots if s.outcome]
            logp = pt.concatenate([pt.atleast_1d(each).ravel() for each in logps])
            outputs = [logp, *(self._quantity or [pt.as_tensor(np.nan)])]
            memo = {variable: variable.type() for variable in given}
            outputs = stabilized(frozen(substitute(flow.given(outputs, {}, given), dict(memo))))
            inputs = [*memo.values(), *flow.inputs]
            self._programs[scenario.full_names] = Program(inputs, outputs, varying=inputs)
        return self._programs[scenario.full_names]

    def _chances(self, scenario: Scenario) -> Chances:
        """Work through the values 0, 1, 2, ... until they hold nearly all of each count's mass."""
        program = self._program(scenario)
        draws = scenario.size
        by_draw = (np.broadcast_to(v, (draws, *v.shape[1:])) for v in scenario.values.values())
        truths = [np.moveaxis(values, 0, -1) for values in by_draw]
        step = max(1, _POINTS_AT_ONCE // draws)
        blocks = []  # each of them: (count, value, draw)
        mass_so_far = np.zeros(1)
        for start in range(0, min(_LARGEST_COUNT, _MOST_TABLE_ENTRIES // draws), step):
            values = np.repeat(np.arange(start, start + step), draws)
            counts = [np.broadcast_to(values, (*shape, len(values))) for shape in self._shapes]
            logp, truth = program(*(np.tile(v, step) for v in truths), *counts)
            block = np.exp(np.nan_to_num(logp, nan=-np.inf)).reshape(-1, step, draws)
            blocks.append(block)
            mass_so_far = mass_so_far + block.mean(axis=2).sum(axis=1)
            if mass_so_far.min() > 1 - _TAIL / 10:
                # A last row of zeros stands for every larger count.
                tables = list(np.concatenate([*blocks, np.zeros_like(block[:, :1])], axis=1))
                return Chances(tables, np.broadcast_to(truth, len(values))[:draws])
        raise TooManyOutcomesError(f"in scenario {scenario.label!r} they are negative or too large")

    def _likely(self, chances: Chances) -> Array:
        """The outcomes of one scenario, less the tails of each count and then the rarest."""
        ranges = []
        for table in chances.tables:
            mass = table.mean(axis=1)
            inside = (np.cumsum(mass) > _TAIL) & (np.cumsum(mass[::-1])[::-1] > _TAIL)
            ranges.append(np.flatnonzero(inside))
        self._require_few(np.prod([len(each) for each in ranges], dtype=float), len(chances.truth))
        grid = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, len(ranges))
        mass = chances.mass(grid)
        order = np.argsort(mass)
        return grid[order[np.cumsum(mass[order]) > _LEFT_OUT]]


class PlannedOutcomes(Outcomes):
    """Those of a plan that is a few binomial counts."""

    def __init__(
        self,
        flow: DataFlow,
        scenarios: Sequence[Scenario],
        quantity: Sequence[Graph],
        planned: PlannedTrials,
    ) -> None:
        if isinstance(planned.counts, str):
            raise TooManyOutcomesError(planned.counts, "")
        self.plan, self._parameters = planned.counts, planned.parameters
        self._truths: dict[tuple[str, ...], TrueValues] = {}
        super().__init__(flow, scenarios, quantity)

    def _require_counts(self) -> None:
        if (size := len(self.plan.sizes)) > _MOST_COUNTS:
            raise TooManyOutcomesError(f"there are too many outcomes: its looks make {size}", "")

    def _chances(self, scenario: Scenario) -> Chances:
        draws, sizes = scenario.size, self.plan.sizes
        if sizes.max() * draws > _MOST_TABLE_ENTRIES:
            raise TooManyOutcomesError(f"in scenario {scenario.label!r} they are too large", "")
        risks = np.array([self.plan.risks(self._parameters(scenario.at(k))) for k in range(draws)])
        tables = [
            stats.binom.pmf(np.arange(size + 2)[:, None], size, risk)
            for size, risk in zip(sizes, risks.T, strict=True)
        ]
        if not self._quantity:
            return Chances(tables, np.full(draws, np.nan))
        if scenario.full_names not in self._truths:
            truths = TrueValues(self._flow.model, self._quantity, scenario)
            self._truths[scenario.full_names] = truths
        return Chances(
            tables, self._truths[scenario.full_names].by_draw(scenario.values, draws)[:, 0]
        )

    def tallies(self, outcomes: Array, stages: int) -> Array:
        """By outcome, stage and tally."""
        found = np.full((len(outcomes), stages, len(TALLIES)), np.nan)
        for stage in range(stages):
            for name, values in self.plan.tallies(outcomes, stage).items():
                found[:, stage, TALLIES.index(name)] = values
        return found
