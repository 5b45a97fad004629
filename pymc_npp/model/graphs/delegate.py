"""Hand one operation to PyTensor itself."""

import threading
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import Mode
from pytensor.graph import Apply, Op
from pytensor.graph.op import HasInnerGraph
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import TensorType

from pymc_npp.basics.types import Array

Step = Callable[..., Sequence[Any]]  # from a node's inputs to all its outputs

NUMERICAL_ERRORS = (np.linalg.LinAlgError, ArithmeticError)
# For random draws: without rewrites Python's mode is exact, and a few do not repay compiling.
_PLAIN_PYTHON = Mode(linker="py", optimizer=None)


def _compiled(inputs: list[Any], outputs: list[Any], mode: Mode | None = None) -> Step:
    function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    lock = threading.Lock()

    def call(*values: Any) -> Sequence[Any]:
        with lock, warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Numba will use object mode")
            return list(function(*values))

    return call


@lru_cache(maxsize=256)
def _compiled_scalar(scalar_op: Any, dtypes: tuple[str, ...]) -> Step:
    inputs = [pt.vector(dtype=dtype) for dtype in dtypes]
    return _compiled(inputs, Elemwise(scalar_op).make_node(*inputs).outputs)


def elementwise_step(node: Any) -> Step:
    """Compile in the default mode, for arrays of any shape."""
    dtypes = tuple(variable.dtype for variable in node.inputs)
    function = _compiled_scalar(node.op.scalar_op, dtypes)

    def step(*values: Array) -> list[Array]:
        arrays = np.broadcast_arrays(*values)
        flat = [np.array(array, dtype).ravel() for array, dtype in zip(arrays, dtypes, strict=True)]
        return [result.reshape(arrays[0].shape) for result in function(*flat)]

    return step


def plain_step(node: Any) -> Step:
    """Run the operation's own Python code, or compile it if it has none."""
    # A copy, since the operation may keep state on its node, which could be the user's.
    node = Apply(node.op, [v.type() for v in node.inputs], [v.type() for v in node.outputs])
    core = getattr(node.op, "core_op", node.op)
    if isinstance(core, HasInnerGraph) or type(core).perform is Op.perform:
        draws = any(isinstance(variable.type, RandomType) for variable in node.inputs)
        return _compiled(node.inputs, node.outputs, _PLAIN_PYTHON if draws else None)
    node.op.prepare_node(node, None, None, "py")
    lock = threading.Lock()
    tensors = [isinstance(variable.type, TensorType) for variable in node.inputs]

    def perform(*values: Any) -> list[Any]:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        arrays = [np.asarray(v) if tensor else v for v, tensor in zip(values, tensors, strict=True)]
        with lock:
            try:
                node.op.perform(node, arrays, cells)
            except ZeroDivisionError:
                # PyTensor draws a lone inverse gamma as 1 / x in Python, where NumPy gives inf.
                if not isinstance(node.op, RandomVariable):
                    raise
                return [arrays[0], np.array(np.inf, node.outputs[1].dtype)]
        return [cell[0] for cell in cells]

    return perform


def point_by_point(node: Any, varies: Sequence[bool]) -> Step:
    """Loop over the last axis of the inputs that vary. A point that fails gets NaN."""
    at_one_point = plain_step(node)

    def step(*values: Any) -> list[Array]:
        inputs = list(zip(values, varies, strict=True))
        count = next(value.shape[-1] for value, is_varying in inputs if is_varying)
        results: list[Sequence[Any] | None] = []
        for point in range(count):
            at_point = [v[..., point].copy() if is_varying else v for v, is_varying in inputs]
            try:
                results.append(at_one_point(*at_point))
            except NUMERICAL_ERRORS:
                results.append(None)
        example = next((result for result in results if result is not None), None)
        if example is None:
            raise FloatingPointError(f"{node.op} failed at every point.")
        failed = [np.full(np.shape(value), np.nan) for value in example]
        by_output = zip(*(result or failed for result in results), strict=True)
        return [np.stack(output, axis=-1) for output in by_output]

    return step
