"""Evaluate graphs of one vector, at a point or at many."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
from numba import NumbaWarning

from pymc_npp.basics.threads import is_alone, parallel_map
from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.delegate import NUMERICAL_ERRORS
from pymc_npp.model.graphs.groups import Groups
from pymc_npp.model.graphs.numpy_graph import Program
from pymc_npp.model.graphs.shortcuts import with_shortcuts

_CHUNK_ELEMENTS = 400_000  # few calls, each long enough for threads to overlap
_FEWEST_POINTS = 24  # fewer make NumPy's inner loop too short
_LARGE_DATA = 20_000  # from here on, one point fills the loop, and compiling gains nothing
_CALLS_WORTH_COMPILING = 20_000


class Evaluator:
    """Evaluates graphs of `x` and some other inputs, by NumPy or by compiled code.

    The choice depends on the work asked for, never on time, so that a seed repeats a run.
    """

    def __init__(
        self, x: Graph, others: Sequence[Graph], outputs: Sequence[Graph], as_given: bool = False
    ) -> None:
        """The graphs may hold no shared variable. They get shortcuts, unless `as_given`."""
        outputs = list(outputs) if as_given else with_shortcuts(outputs)
        self.program = Program([x, *others], outputs, varying=[x])
        self._inputs, self._outputs = [x, *others], outputs
        self._sizes: list[int] = []
        self._calls = 0
        self._groups: dict[bool, Groups] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_compiled"}

    def expect_long_run(self) -> None:
        """Compile for single points from the next call on, so that they all round alike."""
        self._calls = _CALLS_WORTH_COMPILING

    def one(self, x: Array, *others: Array) -> Sequence[Array]:
        """Evaluate at one point. Inputs must be writable, contiguous and of exactly their types."""
        self._calls += 1
        if self._calls > _CALLS_WORTH_COMPILING and self.width(x, *others) < _LARGE_DATA:
            with suppress(*NUMERICAL_ERRORS):
                return list(self._compiled(x, *others))
        return [values[0] for values in self._chunk(x[None], others)]

    def sizes(self, x: Array, *others: Array) -> list[int]:
        """The size of each array that one point needs."""
        if not self._sizes:
            try:
                self._sizes = self.program.sizes(x[:, None], *others)
            except NUMERICAL_ERRORS:
                return [1]
        return self._sizes

    def width(self, x: Array, *others: Array) -> int:
        """The size of the largest array that one point needs."""
        return max(self.sizes(x, *others))

    def __call__(self, points: Array, *others: Array) -> list[Array]:
        """Return each output with the points on its first axis."""
        width = self.width(points[0], *others)
        chunk_size = 1 if width > _LARGE_DATA else max(_FEWEST_POINTS, _CHUNK_ELEMENTS // width)
        # Splitting pays sooner if another core can take a part.
        most_unsplit = chunk_size * 3 // 2 if is_alone() else chunk_size // 2
        if len(points) <= max(1, most_unsplit):
            return self._chunk(points, others)
        # An even number of chunks keeps two cores busy to the end.
        pairs = max(1, round(len(points) / chunk_size / 2))
        chunks = np.array_split(points, min(len(points), 2 * pairs))
        parts = parallel_map(lambda chunk: self._chunk(chunk, others), chunks)
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def in_groups(self, single: bool = False, varying: int = 1) -> Groups:
        """The same graphs, with the first `varying` inputs by point and the others by group."""
        if single not in self._groups:
            inputs = self._inputs[:varying], self._inputs[varying:]
            self._groups[single] = Groups(*inputs, self._outputs, single)
        return self._groups[single]

    def _chunk(self, points: Array, others: Sequence[Array]) -> list[Array]:
        try:
            results = self.program(np.ascontiguousarray(points.T), *others)
        except NUMERICAL_ERRORS:
            if any(None in output.type.shape for output in self._outputs):
                raise
            return [np.full((len(points), *each.type.shape), np.nan) for each in self._outputs]
        return [
            np.array(values.transpose(-1, *range(values.ndim - 1)))
            if varies
            else np.repeat(values[None], len(points), axis=0)
            for values, varies in zip(results, self.program.varies, strict=True)
        ]

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Numba will use object mode")
            function = pytensor.function(
                self._inputs, self._outputs, mode="NUMBA", on_unused_input="ignore"
            ).vm.jit_fn

        def first_call(*values: Array) -> Any:
            """Numba compiles on this call, and warns. Later calls go straight to the function."""
            self.__dict__["_compiled"] = function
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", NumbaWarning)
                return function(*values)

        return first_call
