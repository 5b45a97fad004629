"""Evaluate graphs at groups of points, each with a data set of its own.

What needs only the data is computed once for each set. The rest runs on blocks of groups that fit
the cache. No sum or product spans two groups, so a group's values do not depend on its neighbours,
even in their last digit.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.batching import axes_of, dot, rule_name
from pymc_npp.model.graphs.elementwise import elementwise_function, scalar_name
from pymc_npp.model.graphs.numpy_graph import Instruction, Program
from pymc_npp.model.graphs.repeats import once_for_each, repeats_with_its_data
from pymc_npp.model.graphs.single import QUICK, by_logs, in_single, without_rare_branches
from pymc_npp.model.graphs.tools import substitute

# A block fits the cache, unless that would make NumPy's inner loop too short.
_BLOCK_BYTES, _FEWEST_POINTS, _MOST_BYTES = 800_000, 128, 4_000_000
_LONG_SUM = 1024  # from here on, single precision would lose digits that count


def _switch(condition: Array, first: Array, second: Array) -> Array:
    """`np.where`, but quick if the condition is the same everywhere, as most guards are."""
    true_count = np.count_nonzero(condition)
    if 0 < true_count < condition.size:
        return np.ascontiguousarray(np.where(condition, first, second))
    chosen = first if true_count else second
    shape = np.broadcast(condition, first, second).shape
    # Laid out alike either way, so that a later sum takes the same order.
    return np.ascontiguousarray(chosen if chosen.shape == shape else np.broadcast_to(chosen, shape))


class _GroupProgram(Program):
    """The inputs in `by_group` have a last axis of groups. Each group's points are adjacent."""

    def __init__(
        self, varying: Sequence[Graph], by_group: Sequence[Graph], outputs: Sequence[Graph]
    ) -> None:
        super().__init__([*varying, *by_group], outputs, [*varying, *by_group])
        self._by_group = set(by_group)
        self.groups = 1  # how many the next call has

    def _plan(self, node: Any, varies: list[bool]) -> Instruction:
        op = node.op
        grouped = [variable in self._by_group for variable in node.inputs]
        if not any(varies) or isinstance(op, Shape | Shape_i):
            return super()._plan(node, varies)
        if varies == grouped:
            raise NotImplementedError("The number of points is unknown.")
        if isinstance(op, Elemwise):
            quick = QUICK if node.outputs[0].dtype == "float32" else {}
            function = elementwise_function(node, {"Switch": _switch, **quick})
            if function is None:
                raise NotImplementedError(scalar_name(op))
            if repeats_with_its_data(node, self._by_group):
                return Instruction(partial(self._once_for_each, function), [True], slice(None))
            return Instruction(self._elementwise(function, grouped), [True], slice(None))
        if (name := rule_name(node, varies)) is None:
            raise NotImplementedError(str(op))
        call = super()._plan(node, varies)
        if name == "Sum":
            return call._replace(function=partial(_sum, axes_of(node), node.outputs[0].dtype))
        if name == "Dot" and (any(grouped) or not all(varies)):
            return call._replace(function=dot(node, self._product))
        return call._replace(function=self._widening(call.function, node, varies))

    def _once_for_each(self, function: Callable[..., Array], values: Array) -> Array:
        return once_for_each(function, values, self.groups)

    def _split(self, array: Array) -> Array:
        """Split the last axis into groups and their points, either of which may be broadcast."""
        groups = min(array.shape[-1], self.groups)
        return array.reshape(*array.shape[:-1], groups, array.shape[-1] // groups)

    def _elementwise(self, function: Callable[..., Array], grouped: list[bool]) -> Any:
        def apply(*arrays: Array) -> Array:
            pairs = zip(arrays, grouped, strict=True)
            result = function(*(self._split(a.copy() if flag else a) for a, flag in pairs))
            return result.reshape(*result.shape[:-2], result.shape[-2] * result.shape[-1])

        return apply if any(grouped) else function

    def _widening(self, function: Callable[..., Any], node: Any, varies: list[bool]) -> Any:
        """Repeat a group's data for each of its points, and cast to the result's precision."""
        grouped = [k for k, v in enumerate(node.inputs) if v in self._by_group]
        moving = [k for k, flag in enumerate(varies) if flag and k not in grouped]
        is_single = node.outputs[0].dtype == "float32"
        doubles = [k for k in moving + grouped if is_single and node.inputs[k].dtype == "float64"]

        def apply(*given: Array) -> Any:
            arrays = [np.asarray(a, "float32") if k in doubles else a for k, a in enumerate(given)]
            for k in grouped:
                points_per_group = arrays[moving[0]].shape[-1] // self.groups
                arrays[k] = arrays[k].repeat(points_per_group, -1)
            return function(*arrays)

        return apply if grouped or doubles else function

    def _product(self, left: Array, right: Array) -> Array:
        """One matrix product for each group, of which one side is the same at all its points."""
        if right.shape[-1] < left.shape[-1]:
            return self._product(right.swapaxes(-2, -3), left.swapaxes(-2, -3)).swapaxes(-2, -3)
        lead = np.broadcast_shapes(left.shape[:-3], right.shape[:-3])
        result = np.empty((*lead, left.shape[-3], *right.shape[-2:]), right.dtype)
        # Each becomes (..., column, group, row, point).
        fixed = left.swapaxes(-1, -2).swapaxes(-2, -3)[..., None, :, :, :]
        moving, out = (
            self._split(each).swapaxes(-4, -3).swapaxes(-3, -2)
            for each in (np.ascontiguousarray(right), result)
        )
        np.matmul(fixed, moving, out=out)
        return result


def _sum(axes: tuple[int, ...], dtype: str, array: Array) -> Array:
    is_short = array.dtype == "float32" and array.size <= _LONG_SUM * array.shape[-1]
    return np.asarray(np.add.reduce(array, axes, "float32" if is_short else dtype), dtype)


def _inlined(outputs: Sequence[Graph]) -> list[Graph]:
    """Put its inner graph in the place of each OpFromGraph."""
    for node in toposort(outputs):
        if isinstance(node.op, OpFromGraph):
            copies = dict(zip(node.op.inner_inputs, node.inputs, strict=True))
            # An inner graph may be frozen, and then its nodes have no clone().
            for step in toposort(node.op.inner_outputs):
                operands = [copies.get(v, v) for v in step.inputs]
                copy = Apply(step.op, operands, [v.type() for v in step.outputs])
                copies.update(zip(step.outputs, copy.outputs, strict=True))
            inner = [copies.get(v, v) for v in node.op.inner_outputs]
            return _inlined(substitute(outputs, dict(zip(node.outputs, inner, strict=True))))
    return list(outputs)


def _split_by_dependence(
    varying: Sequence[Graph], data: Sequence[Graph], outputs: Sequence[Graph]
) -> tuple[set[Graph], list[Graph]]:
    """Return all that varies by point, and the inputs of those steps that need only the data."""
    by_point, by_group = set(varying), set(data)
    used = []
    for node in toposort(outputs):
        if by_point.intersection(node.inputs):
            by_point.update(node.outputs)
            used += node.inputs
        elif by_group.intersection(node.inputs):
            by_group.update(node.outputs)
    return by_point, [variable for variable in dict.fromkeys(used) if variable in by_group]


def _points_in_a_block(bytes_per_point: int) -> int:
    in_cache = _BLOCK_BYTES // bytes_per_point
    for_a_long_loop = min(_FEWEST_POINTS, _MOST_BYTES // bytes_per_point)
    most = max(in_cache, for_a_long_loop)
    # With one point at a time, the many rows make the inner loop.
    return most if most >= _FEWEST_POINTS // 4 else 1


class Groups:
    """Vector outputs, from vectors that vary by point and data that vary by group."""

    def __init__(
        self,
        varying: Sequence[Graph],
        data: Sequence[Graph],
        outputs: Sequence[Graph],
        single: bool,
    ) -> None:
        outputs = _inlined(outputs)
        if single:
            outputs = without_rare_branches(by_logs(outputs))
        by_point, prepared = _split_by_dependence(varying, data, outputs)
        self._prepare = Program(data, prepared)
        self._is_plain = by_point.issuperset(outputs) and all(
            hasattr(variable.type, "dtype") for variable in prepared
        )
        self._itemsize = 4 if single else 8
        self._rows = sum(output.type.shape[0] for output in outputs)
        self.width = 0  # of the largest array for one point; the first evaluation finds it

        by_group = [variable.type() for variable in prepared]
        outputs = substitute(outputs, dict(zip(prepared, by_group, strict=True)))
        if single:
            copies = in_single([*varying, *by_group], outputs)
            varying = [copies[variable] for variable in varying]
            by_group = [copies[variable] for variable in by_group]
            outputs = [copies.get(output, output) for output in outputs]
        self._program = _GroupProgram(varying, by_group, outputs)
        self._point_dtypes = [getattr(variable, "dtype", None) for variable in varying]
        self._data_dtypes = [getattr(variable, "dtype", None) for variable in by_group]

    @cached_property
    def is_possible(self) -> bool:
        """Whether every step has a NumPy form. An index that is data, for one, has none."""
        if not self._is_plain:
            return False
        try:
            _ = self._program.function  # building it plans each step, and fills in `varies`
        except NotImplementedError:
            return False
        return all(self._program.varies)

    def given(self, data_sets: Sequence[Sequence[Array]]) -> Callable[..., Array]:
        """Make a function of each group's position among the data sets, and of its points.

        Points and results are (group, entry, point), with at least two points. The results are
        NaN unless `is_possible`.
        """
        found = [self._prepare(*data) for data in data_sets] if self.is_possible else []
        with np.errstate(over="ignore"):
            ready = list(map(np.array, zip(*found, strict=True), self._data_dtypes))
        return partial(self._evaluate, ready)

    @np.errstate(over="ignore")
    def _evaluate(self, ready: Sequence[Array], sets: Array, *points: Array) -> Array:
        count, _, size = points[0].shape
        program = self._program
        result = np.full((count, self._rows, size), np.nan)
        if not self.is_possible:
            return result

        def inputs(groups: slice, part: slice) -> list[Array]:
            program.groups = len(sets[groups])
            blocks = (
                np.array(a[groups, :, part].swapaxes(0, 1), dtype, order="C")
                for a, dtype in zip(points, self._point_dtypes, strict=True)
            )
            data = (a[sets[groups]].transpose(*range(1, a.ndim), 0) for a in ready)
            return [*(block.reshape(len(block), -1) for block in blocks), *data]

        if not self.width:
            sizes_for_two_points = program.sizes(*inputs(slice(1), slice(2)))
            self.width = max(1, max(sizes_for_two_points) // 2)
        # A block holds several small groups, or a part of a large one.
        most = _points_in_a_block(self._itemsize * self.width)
        step = max(1, most // size)
        runs_of_groups = [slice(first, first + step) for first in range(0, count, step)]
        pieces = math.ceil(size / most)
        parts = [slice(k * size // pieces, (k + 1) * size // pieces) for k in range(pieces)]
        for groups, part in product(runs_of_groups, parts):
            values = np.concatenate(program(*inputs(groups, part)))
            result[groups, :, part] = values.reshape(self._rows, program.groups, -1).swapaxes(0, 1)
        return result
