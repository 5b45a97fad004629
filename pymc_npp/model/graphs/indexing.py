"""Move entries about, for every point at once.

PyTensor applies the operation to an array of positions, so an index means just what it does there.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor import subtensor
from scipy import sparse

from pymc_npp.basics.types import Array
from pymc_npp.model.graphs.delegate import plain_step

Shape = tuple[int, ...]


def _locator(
    node: Any, prepare: Callable[[Array, int], Any]
) -> Callable[[Shape, Sequence[Any]], Any]:
    """Make a function from an array's shape and the indices to the flat positions that are read.

    The positions, and the array's size, pass through `prepare`.
    """
    perform = plain_step(node)
    indices = node.inputs[1:]

    def locate(shape: Shape, values: Sequence[Any]) -> Any:
        size = int(np.prod(shape))
        found = perform(np.arange(size).reshape(shape), *values)[0]
        return prepare(np.asarray(found, dtype=np.intp), size)

    if not all(isinstance(index, Constant) for index in indices):
        return locate
    remembered = lru_cache(maxsize=4)(lambda shape: locate(shape, [i.data for i in indices]))
    return lambda shape, values: remembered(shape)


def _as_slice(positions: Array) -> Any:
    """A slice if the positions are consecutive, since that copies nothing; else a flat array."""
    flat = positions.ravel()
    is_run = len(flat) and (np.diff(flat) == 1).all()
    return slice(flat[0], flat[-1] + 1) if is_run else flat


def _flat(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1])


def gather(node: Any) -> Callable[..., Array]:
    locate = _locator(node, lambda positions, size: (positions.shape, _as_slice(positions)))

    def take(array: Array, *indices: Any) -> Array:
        shape, where = locate(array.shape[:-1], indices)
        taken = _flat(array)[where] if isinstance(where, slice) else _flat(array).take(where, 0)
        return taken.reshape(*shape, array.shape[-1])

    return take


def _prepare_scatter(positions: Array, size: int) -> tuple[Shape, Any, Any]:
    """Where a position is repeated, a sparse matrix adds up the values that go to it."""
    flat = positions.ravel()
    adder = None
    if len(flat) and np.bincount(flat).max() > 1:
        entries = np.ones(len(flat), "float32"), (flat, np.arange(len(flat)))
        adder = sparse.csr_array(entries, shape=(size, len(flat)))
    return positions.shape, _as_slice(positions), adder


def scatter(node: Any) -> Callable[..., Array]:
    """For `set_subtensor` and `inc_subtensor`."""
    op, dtype = node.op, node.outputs[0].dtype
    # The operation that reads the entries which this one writes.
    kind = getattr(subtensor, type(op).__name__.replace("Inc", ""))
    reader = kind(op.idx_list) if kind.__props__ else kind()
    indices = [v.clone() if isinstance(v, Constant) else v.type() for v in node.inputs[2:]]
    locate = _locator(reader.make_node(node.inputs[0].type(), *indices), _prepare_scatter)

    def put(array: Array, values: Array, *indices: Any) -> Array:
        shape, where, adder = locate(array.shape[:-1], indices)
        count = max(array.shape[-1], values.shape[-1])
        result = np.empty((*array.shape[:-1], count), dtype)
        result[...] = array
        values = _flat(np.broadcast_to(values, (*shape, count)))
        if op.set_instead_of_inc:
            _flat(result)[where] = values
        elif adder is None or getattr(op, "ignore_duplicates", False):
            _flat(result)[where] += values
        else:
            _flat(result)[...] += (adder @ values).astype(dtype, copy=False)
        return result

    return put
