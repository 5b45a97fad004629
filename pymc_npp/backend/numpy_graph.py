"""Run a PyTensor graph as a plain sequence of NumPy calls.

Compiling a model takes seconds, which is longer than most fits here need in all. On batches
NumPy is no slower than compiled code, and on single points this is several times faster than
PyTensor's own Python mode.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special
from pytensor.graph import Op
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import MakeVector
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.type import TensorType

from pymc_npp.common import Array


def _softplus(x: Array) -> Array:
    # In place, since allocating the steps takes as long as computing them.
    result = np.asarray(np.copysign(x, -1.0))
    np.log1p(np.exp(result, out=result), out=result)
    result += np.maximum(x, 0)
    return result


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _matmul(left: Array, right: Array) -> Array:
    """One design matrix times a batch of vectors is a single matrix product, and far quicker."""
    if np.ndim(left) == np.ndim(right) == 3 and len(left) == 1 == right.shape[2]:
        return np.asarray(right[..., 0] @ left[0].T)[..., None]
    return np.asarray(np.matmul(left, right))


# Scalar operations for which PyTensor names no array function, or a slow one.
_ARRAY_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Softplus": _softplus,
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "Log1mexp": _log1mexp,
    "Psi": scipy.special.digamma,
    "Erfcx": scipy.special.erfcx,
    "Reciprocal": lambda x: 1 / x,
    "Clip": np.clip,
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda template, x: np.broadcast_arrays(template, x)[1],
}


def _elementwise(node: Any) -> Callable[..., Any] | None:
    scalar_op = node.op.scalar_op
    if function := _ARRAY_FUNCTIONS.get(type(scalar_op).__name__):
        return function
    name, arity, outputs = getattr(scalar_op, "nfunc_spec", None) or (None, 0, 0)
    if name is None or outputs != 1:
        return None
    module = scipy.special if name.startswith("scipy.special.") else np
    found: Callable[..., Any] | None = getattr(module, name.rpartition(".")[2], None)
    if found is None or len(node.inputs) == arity:
        return found
    return lambda *values: functools.reduce(found, values)


def _direct(node: Any) -> Callable[..., Any] | None:
    """Return a function of the node's inputs that gives its one output, if there is a quick one."""
    op = node.op
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, Sum):
        return functools.partial(np.add.reduce, axis=op.axis, dtype=op.acc_dtype)
    if isinstance(op, All):
        return functools.partial(np.logical_and.reduce, axis=op.axis)
    if isinstance(op, MakeVector):
        return lambda *entries: entries
    if isinstance(op, Dot):
        return np.dot
    if isinstance(op, DimShuffle):
        order = [axis for axis in op.new_order if axis != "x"] + list(op.drop)
        index = (
            *(None if axis == "x" else slice(None) for axis in op.new_order),
            *[0] * len(op.drop),
        )
        return lambda x: np.asarray(x).transpose(order)[index]
    if isinstance(op, Blockwise) and isinstance(op.core_op, Dot):
        return _matmul if all(len(core) == 2 for core in op.inputs_sig) else None
    return None


def runs_in_numpy(outputs: Sequence[Any]) -> bool:
    """Whether no operation has to loop in Python over the elements of an array."""
    for node in toposort(outputs):
        op = getattr(node.op, "core_op", node.op)
        if isinstance(op, HasInnerGraph) or type(op).perform is Op.perform:
            return False
        if isinstance(op, Elemwise) and _elementwise(node) is None:
            return False
    return True


def loops_over_batch(outputs: Sequence[Any]) -> bool:
    return any(isinstance(node.op, Blockwise) and not _direct(node) for node in toposort(outputs))


def numpy_function(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., list[Array]]:
    """Make a function of a graph that `runs_in_numpy` and that has no shared variables."""
    nodes = list(toposort(outputs))
    results = [output for node in nodes for output in node.outputs]
    variables = dict.fromkeys([*inputs, *ancestors(outputs), *results])
    name = {variable: f"v{index}" for index, variable in enumerate(variables)}
    namespace: dict[str, Any] = {name[v]: v.data for v in variables if isinstance(v, Constant)}
    namespace["np"] = np
    last_use = {v: node for node in nodes for v in node.inputs if v.owner and v not in outputs}

    def names(group: Sequence[Any]) -> str:
        return "".join(f"{name[variable]}, " for variable in group)

    # Straight-line source halves the time of a loop over the nodes. No name of the user's is in it.
    body = [f"{name[v]} = np.asarray({name[v]}, {str(v.dtype)!r})" for v in inputs]
    for index, node in enumerate(nodes):
        direct = _direct(node)
        namespace[f"f{index}"] = direct or _performer(node)
        call = f"f{index}({names(node.inputs)})"
        if direct is None:
            body.append(f"{names(node.outputs)} = {call}")
        else:
            [output] = node.outputs
            cast = call if _keeps_dtype(node) else f"np.asarray({call}, {str(output.dtype)!r})"
            body.append(f"{name[output]} = {cast}")
        # Freeing arrays early keeps them in the cache.
        body += [f"del {name[v]}" for v in dict.fromkeys(node.inputs) if last_use.get(v) is node]
    body.append(f"return [np.asarray(value) for value in [{names(outputs)}]]")
    header = f"def run({names(inputs)}):\n  with np.errstate(all='ignore'):"
    exec("\n    ".join([header, *body]), namespace)
    function: Callable[..., list[Array]] = namespace["run"]
    return function


def _keeps_dtype(node: Any) -> bool:
    """Whether NumPy's result is sure to have the dtype that the graph says."""
    if isinstance(node.op, DimShuffle):
        return True
    dtypes = {variable.dtype for variable in [*node.inputs, *node.outputs]}
    return isinstance(node.op, Elemwise) and dtypes == {"float64"}


def _performer(node: Any) -> Callable[..., Any]:
    # The operation may keep state on its node, which could belong to the user's graph.
    node = node.clone()
    node.op.prepare_node(node, None, None, "py")
    lock = threading.Lock()
    tensors = [isinstance(variable.type, TensorType) for variable in node.inputs]

    def perform(*values: Any) -> list[Any]:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        arrays = [np.asarray(v) if tensor else v for v, tensor in zip(values, tensors, strict=True)]
        with lock:
            node.op.perform(node, arrays, cells)
        return [cell[0] for cell in cells]

    return perform
