"""Run a PyTensor graph as a plain sequence of NumPy calls.

Compiling a model takes seconds, which is longer than most fits here need in all, and on many
points at once NumPy is no slower than compiled code. Whatever has no checked NumPy form is left
to PyTensor, one operation at a time.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_npp.basics.types import Array
from pymc_npp.model.graphs import delegate
from pymc_npp.model.graphs.batching import RULES, rule_name, shuffle
from pymc_npp.model.graphs.elementwise import elementwise_function, scalar_name


class Instruction(NamedTuple):
    function: Callable[..., Any]
    varies: Sequence[bool]  # for each output
    arrays: slice = slice(0)  # the inputs that need a last axis, even if they do not vary
    returns_list: bool = False


class Program:
    """A function of `inputs`. Those in `varying` have a further, last axis of points.

    Attributes
    ----------
    varies : list of bool
        Whether each output has that axis.
    rules : set of str
        The names of the NumPy forms in use.
    loops : bool
        Whether PyTensor is called at each point in turn.
    """

    def __init__(
        self, inputs: Sequence[Any], outputs: Sequence[Any], varying: Sequence[Any] = ()
    ) -> None:
        # Listed first, and in order, the nodes pickle without deep recursion.
        self._nodes = list(toposort(outputs))
        self._inputs, self._outputs, self._varying = list(inputs), list(outputs), list(varying)
        self.rules: set[str] = set()
        self.loops = False
        self.varies: list[bool] = []

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "function"}

    def __call__(self, *values: Any) -> list[Any]:
        return self.function(None, *values)

    def sizes(self, *values: Any) -> list[int]:
        """The size of each array that varies, among those computed from these values."""
        sizes = [1]
        self.function(sizes, *values)
        return sizes

    @cached_property
    def function(self) -> Callable[..., list[Any]]:
        """Write the graph as Python source, which takes half the time of a loop over its nodes.

        No name of the user's is in the source. The function's first argument is None, or a list
        that is to collect the sizes.
        """
        inputs, outputs, nodes = self._inputs, self._outputs, self._nodes
        results = [output for node in nodes for output in node.outputs]
        variables = dict.fromkeys([*inputs, *ancestors(outputs), *results])
        name = {variable: f"v{index}" for index, variable in enumerate(variables)}
        namespace: dict[str, Any] = {name[v]: v.data for v in variables if isinstance(v, Constant)}
        namespace |= {"np": np, "last": _with_last_axis}
        last_use = {v: node for node in nodes for v in node.inputs if v.owner and v not in outputs}
        varying = set(self._varying)

        def names(group: Sequence[Any]) -> str:
            return "".join(f"{name[variable]}, " for variable in group)

        def with_axis(variable: Any) -> str:
            if not isinstance(variable, Constant):
                return f"last({name[variable]})"
            namespace[f"{name[variable]}_"] = _with_last_axis(variable.data)
            return f"{name[variable]}_"

        body = [
            f"{name[v]} = np.asarray({name[v]}, {str(v.type.dtype)!r})"
            for v in inputs
            if hasattr(v.type, "shape")
        ]
        for index, node in enumerate(nodes):
            call = self._plan(node, [variable in varying for variable in node.inputs])
            varying.update(v for v, flag in zip(node.outputs, call.varies, strict=True) if flag)
            namespace[f"f{index}"] = call.function
            widened = range(len(node.inputs))[call.arrays]
            arguments = ", ".join(
                with_axis(v) if position in widened and v not in varying else name[v]
                for position, v in enumerate(node.inputs)
            )
            target = names(node.outputs) if call.returns_list else name[node.outputs[0]]
            body.append(f"{target} = f{index}({arguments})")
            if call.varies[0]:
                body.append(f"if sizes: sizes.append({name[node.outputs[0]]}.size)")
            # Freeing arrays early keeps them in the cache.
            spent = [v for v in dict.fromkeys(node.inputs) if last_use.get(v) is node]
            body += [f"del {name[v]}" for v in spent]
        ends = (f"np.asarray({name[v]})" if hasattr(v.type, "shape") else name[v] for v in outputs)
        body.append(f"return [{', '.join(ends)}]")
        header = f"def run(sizes, {names(inputs)}):\n  with np.errstate(all='ignore'):"
        exec("\n    ".join([header, *body]), namespace)
        self.varies = [output in varying for output in outputs]
        return namespace["run"]

    def _plan(self, node: Any, varies: list[bool]) -> Instruction:
        """Choose how to run a node, given which of its inputs vary by point."""
        op = node.op
        batched = any(varies)
        outputs = [batched] * len(node.outputs)
        if isinstance(op, Elemwise):
            arrays = slice(None) if batched else slice(0)
            if function := elementwise_function(node):
                self.rules.add(scalar_name(op))
                return Instruction(function, outputs, arrays)
            return Instruction(delegate.elementwise_step(node), outputs, arrays, returns_list=True)
        if isinstance(op, OpFromGraph):
            inner = list(op.inner_inputs)
            flagged = [variable for variable, flag in zip(inner, varies, strict=True) if flag]
            program = Program(inner, list(op.inner_outputs), flagged)
            _ = program.function  # building it fills in the attributes
            self.rules |= program.rules
            self.loops |= program.loops
            return Instruction(program, program.varies, returns_list=True)
        if not batched:
            if isinstance(op, DimShuffle):
                return Instruction(shuffle(node), outputs)
            return Instruction(delegate.plain_step(node), outputs, returns_list=True)
        if isinstance(op, Shape | Shape_i):
            which = op.i if isinstance(op, Shape_i) else slice(-1)  # never the axis of points
            return Instruction(lambda array: np.array(array.shape[which], dtype="int64"), [False])
        if name := rule_name(node, varies):
            self.rules.add(name)
            rule = RULES[name]
            return Instruction(rule.make(node), outputs, rule.arrays, returns_list=len(outputs) > 1)
        self.loops = True
        return Instruction(delegate.point_by_point(node, varies), outputs, returns_list=True)


def _with_last_axis(value: Any) -> Array:
    return np.asarray(value)[..., None]
