"""List the likely outcomes of a trial whose current data are a few counts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_npp.backend.graphs import Graph, frozen, reached, stabilized, substitute, value_of
from pymc_npp.backend.numpy_graph import Program
from pymc_npp.common import Array
from pymc_npp.design.specification import Design

_MOST_COUNTS, _LARGEST_COUNT, _MOST_OUTCOMES = 8, 100_000, 2_000_000
_MOST_WORK = 5e9  # outcomes times draws of a sampling prior
_TAIL, _LEFT_OUT = 1e-6, 5e-5  # of each count's distribution, and of each scenario's
_BLOCK_ELEMENTS = 2_000_000


class TooManyOutcomesError(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"method='exact' sums over a few independent counts, but {reason}. Leave method out "
            "and pass trials, or write the outcomes as totals, such as a Binomial for each arm."
        )


class Chances(NamedTuple):
    """Of each value of each count, under each draw of one scenario."""

    tables: list[Array]  # for each count: (value, draw)
    truth: Array  # the quantity, for each draw

    def blocks(self, outcomes: Array) -> Iterator[tuple[slice, Array]]:
        """Yield some outcomes, and their chances under each draw."""
        step = max(1, _BLOCK_ELEMENTS // len(self.truth))
        for start in range(0, len(outcomes), step):
            block, chances = outcomes[start : start + step], np.ones(1)
            for table, values in zip(self.tables, block.T, strict=True):
                chances = chances * table[values.clip(max=len(table) - 1)]
            yield slice(start, start + step), chances

    def mass(self, outcomes: Array) -> Array:
        return np.concatenate([chances.mean(axis=1) for _, chances in self.blocks(outcomes)])


class Outcomes:
    """`counts` has a row for each outcome. `masses` has one for each scenario."""

    def __init__(self, design: Design) -> None:
        self._design, self._observations = design, design.borrowing.observations
        self._inputs = design.analyst.simulator.data.inputs
        self._shapes = [value_of(variable).shape for variable in self._inputs]
        self._require_counts()
        self._programs: dict[tuple[str, ...], Program] = {}
        self.chances = [self._chances(index) for index in range(len(design.scenarios))]
        likely = [self._likely(chances) for chances in self.chances]
        self.counts = np.unique(np.vstack(likely), axis=0)
        self._require_few(len(self.counts), 1)
        self.masses = np.array([chances.mass(self.counts) for chances in self.chances])

    def as_data(self, counts: Array) -> list[Array]:
        """Split rows of counts into the model's variables."""
        columns = np.split(
            counts, np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes]), 1
        )
        return [
            column.reshape(len(counts), *shape).astype(variable.dtype)
            for column, shape, variable in zip(columns, self._shapes, self._inputs, strict=False)
        ]

    def _require_counts(self) -> None:
        if self._design.options.simulate is not None:
            raise TooManyOutcomesError("simulate draws them in a way that cannot be listed")
        if (size := sum(np.prod(shape, dtype=int) for shape in self._shapes)) > _MOST_COUNTS:
            raise TooManyOutcomesError(
                f"there are too many outcomes: the current data hold {size} numbers"
            )
        for found, shape in zip(self._observations, self._shapes, strict=True):
            others = [variable for variable in self._inputs if variable is not found.data]
            if found.data is None or found.data.dtype.startswith("float"):
                raise TooManyOutcomesError(f"{found.name!r} is continuous")
            has_gaps = found.rows is not None and len(found.rows) != found.row_count
            if found.logp.ndim != len(shape) or has_gaps or reached([found.logp], others):
                raise TooManyOutcomesError(
                    f"the entries of {found.name!r} are not independent counts"
                )

    @staticmethod
    def _require_few(outcomes: float, draws: int) -> None:
        if outcomes > _MOST_OUTCOMES or outcomes * draws > _MOST_WORK:
            raise TooManyOutcomesError(f"there are too many outcomes: about {outcomes:.2g}")

    def _program(self, names: tuple[str, ...]) -> Program:
        """From true values and one count for every entry, to its log chances and the quantity."""
        if names not in self._programs:
            given = [self._design.borrowing.model.named_vars[name] for name in names]
            memo = {variable: variable.type() for variable in [*given, *self._inputs]}
            inputs = list(memo.values())
            logp = pt.concatenate(
                [pt.atleast_1d(found.logp).ravel() for found in self._observations]
            )
            quantity: Graph = (
                self._design.quantity[0] if self._design.quantity else pt.as_tensor(np.nan)
            )
            outputs = stabilized(frozen(substitute([logp, quantity], memo)))
            self._programs[names] = Program(inputs, outputs, varying=inputs)
        return self._programs[names]

    def _chances(self, index: int) -> Chances:
        scenario = self._design.scenarios[index]
        program, draws = self._program(scenario.full_names), scenario.size
        truths = [
            np.moveaxis(np.broadcast_to(v, (draws, *v.shape[1:])), 0, -1)
            for v in scenario.values.values()
        ]
        step, blocks, total = max(1, 2048 // draws), [], np.zeros(1)
        for start in range(0, min(_LARGEST_COUNT, int(5e7) // draws), step):
            values = np.repeat(np.arange(start, start + step), draws)
            counts = [np.broadcast_to(values, (*shape, len(values))) for shape in self._shapes]
            logp, truth = program(*(np.tile(v, step) for v in truths), *counts)
            blocks.append(np.exp(np.nan_to_num(logp, nan=-np.inf)).reshape(-1, step, draws))
            total = total + blocks[-1].mean(axis=2).sum(axis=1)
            if total.min() > 1 - _TAIL / 10:
                # A last row of zeros stands for every larger count.
                tables = list(np.concatenate([*blocks, 0 * blocks[0][:, :1]], axis=1))
                return Chances(tables, np.broadcast_to(truth, len(values))[:draws])
        raise TooManyOutcomesError(f"in scenario {scenario.label!r} they are negative or too large")

    def _likely(self, chances: Chances) -> Array:
        ranges = []
        for table in chances.tables:
            mass = table.mean(axis=1)
            inside = (np.cumsum(mass) > _TAIL) & (np.cumsum(mass[::-1])[::-1] > _TAIL)
            ranges.append(np.flatnonzero(inside))
        self._require_few(np.prod([len(each) for each in ranges], dtype=float), len(chances.truth))
        grid = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, len(ranges))
        mass = chances.mass(grid)
        order = np.argsort(mass)
        return np.asarray(grid[order[np.cumsum(mass[order]) > _LEFT_OUT]])
