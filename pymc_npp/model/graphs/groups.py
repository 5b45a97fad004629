"""Evaluate graphs at groups of points, each with a data set of its own.

What needs only the data is computed once for each set. The rest runs on blocks of groups that fit
the cache. No sum or product spans two groups, so a group's values do not depend on its neighbours,
even in their last digit.
"""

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
from pymc_npp.model.graphs.single import QUICK, by_logs, in_single
from pymc_npp.model.graphs.tools import substitute

# A block fits the cache, unless that would make NumPy's inner loop too short.
_BLOCK_BYTES, _FEWEST_POINTS, _MOST_BYTES = 800_000, 128, 4_000_000
_LONG_SUM = 1024  # from here on, single precision would lose digits that count


def _switch(condition: Array, first: Array, second: Array) -> Array:
    """Most conditions guard against what never happens."""
    if (taken := np.count_nonzero(condition)) not in (0, condition.size):
        return np.ascontiguousarray(np.where(condition, first, second))
    # Laid out alike either way, so that a later sum takes the same order.
    chosen, shape = first if taken else second, np.broadcast(condition, first, second).shape
    return np.ascontiguousarray(chosen if chosen.shape == shape else np.broadcast_to(chosen, shape))


class _GroupProgram(Program):
    """The inputs in `by_group` have a last axis of groups. Each group's points are adjacent."""

    def __init__(
        self, varying: Sequence[Graph], by_group: Sequence[Graph], outputs: Sequence[Graph]
    ) -> None:
        super().__init__([*varying, *by_group], outputs, [*varying, *by_group])
        self._by_group, self.groups = set(by_group), 1

    def _plan(self, node: Any, varies: list[bool]) -> Instruction:
        op, grouped = node.op, [variable in self._by_group for variable in node.inputs]
        if not any(varies) or isinstance(op, Shape | Shape_i):
            return super()._plan(node, varies)
        if varies == grouped:
            raise NotImplementedError("The number of points is unknown.")
        if isinstance(op, Elemwise):
            quick = QUICK if node.outputs[0].dtype == "float32" else {}
            function = elementwise_function(node, {"Switch": _switch, **quick})
            if function is None:
                raise NotImplementedError(scalar_name(op))
            return Instruction(self._elementwise(function, grouped), [True], slice(None))
        if (name := rule_name(node, varies)) is None:
            raise NotImplementedError(str(op))
        call = super()._plan(node, varies)
        if name == "Sum":
            return call._replace(function=partial(_sum, axes_of(node), node.outputs[0].dtype))
        if name == "Dot" and (any(grouped) or not all(varies)):
            return call._replace(function=dot(node, self._product))
        return call._replace(function=self._widening(call.function, node, varies))

    def _split(self, array: Array) -> Array:
        """Into an axis of groups and one of points, either of which may be broadcast."""
        groups = min(array.shape[-1], self.groups)
        return array.reshape(*array.shape[:-1], groups, array.shape[-1] // groups)

    def _elementwise(self, function: Callable[..., Array], grouped: list[bool]) -> Any:
        def apply(*arrays: Array) -> Array:
            pairs = zip(arrays, grouped, strict=True)
            result = function(*(self._split(a.copy() if flag else a) for a, flag in pairs))
            return result.reshape(*result.shape[:-2], result.shape[-2] * result.shape[-1])

        return apply if any(grouped) else function

    def _widening(self, function: Callable[..., Any], node: Any, varies: list[bool]) -> Any:
        """Repeat a group's data for each of its points, and give all the result's precision."""
        grouped = [k for k, v in enumerate(node.inputs) if v in self._by_group]
        moving = [k for k, flag in enumerate(varies) if flag and k not in grouped]
        is_single = node.outputs[0].dtype == "float32"
        doubles = [k for k in moving + grouped if is_single and node.inputs[k].dtype == "float64"]

        def apply(*given: Array) -> Any:
            arrays = [np.asarray(a, "float32") if k in doubles else a for k, a in enumerate(given)]
            for k in grouped:
                arrays[k] = arrays[k].repeat(arrays[moving[0]].shape[-1] // self.groups, -1)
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


class Groups:
    """Vector outputs, from vectors that vary by point and data that vary by group."""

    def __init__(
        self,
        varying: Sequence[Graph],
        data: Sequence[Graph],
        outputs: Sequence[Graph],
        single: bool,
    ) -> None:
        outputs = by_logs(_inlined(outputs)) if single else _inlined(outputs)
        moving, fixed, used = set(varying), set(data), []
        for node in toposort(outputs):
            if moving.intersection(node.inputs):
                moving.update(node.outputs)
                used += node.inputs
            elif fixed.intersection(node.inputs):
                fixed.update(node.outputs)
        ready = {variable: variable.type() for variable in used if variable in fixed}
        self._prepare, self._itemsize = Program(data, list(ready)), 4 if single else 8
        parts = [list(varying), list(ready.values()), substitute(outputs, dict(ready))]
        copies = in_single(parts[0] + parts[1], parts[2]) if single else {}
        self._program = _GroupProgram(*([copies.get(v, v) for v in part] for part in parts))
        self._dtypes = [[getattr(copies.get(v, v), "dtype", None) for v in p] for p in parts[:2]]
        self._rows, self.width = sum(output.type.shape[0] for output in outputs), 0
        self._is_plain = all(hasattr(v.type, "dtype") for v in ready) and moving.issuperset(outputs)

    @cached_property
    def is_possible(self) -> bool:
        """Whether every step has a NumPy form. An index that is data, for one, has none."""
        try:
            return self._is_plain and callable(self._program.function) and all(self._program.varies)
        except NotImplementedError:
            return False

    def given(self, data_sets: Sequence[Sequence[Array]]) -> Callable[..., Array]:
        """Make a function of each group's position among the data sets, and of its points.

        Points and results are (group, entry, point), with at least two points. The results are
        NaN unless `is_possible`.
        """
        found = [self._prepare(*data) for data in data_sets] if self.is_possible else []
        with np.errstate(over="ignore"):
            ready = list(map(np.array, zip(*found, strict=True), self._dtypes[1]))
        return partial(self._evaluate, ready)

    @np.errstate(over="ignore")
    def _evaluate(self, ready: Sequence[Array], sets: Array, *points: Array) -> Array:
        (count, _, size), program = points[0].shape, self._program
        result = np.full((count, self._rows, size), np.nan)
        if not self.is_possible:
            return result

        def inputs(groups: slice, part: slice) -> list[Array]:
            program.groups = len(sets[groups])
            blocks = (
                np.array(a[groups, :, part].swapaxes(0, 1), dtype, order="C")
                for a, dtype in zip(points, self._dtypes[0], strict=True)
            )
            data = (a[sets[groups]].transpose(*range(1, a.ndim), 0) for a in ready)
            return [*(block.reshape(len(block), -1) for block in blocks), *data]

        self.width = self.width or max(program.sizes(*inputs(slice(1), slice(2)))) // 2 or 1
        each = self._itemsize * self.width
        most = max(_BLOCK_BYTES // each, min(_FEWEST_POINTS, _MOST_BYTES // each))
        most = most if most >= _FEWEST_POINTS // 4 else 1  # then the rows make the inner loop
        step, pieces = max(1, most // size), -(-size // most)
        parts = [slice(k * size // pieces, (k + 1) * size // pieces) for k in range(pieces)]
        for groups, part in product((slice(k, k + step) for k in range(0, count, step)), parts):
            values = np.concatenate(program(*inputs(groups, part)))
            result[groups, :, part] = values.reshape(self._rows, program.groups, -1).swapaxes(0, 1)
        return result
