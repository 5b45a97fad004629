"""Take in true values and simulated data, in whatever form the user holds them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Model
from pymc_npp.model.reading.sources import as_floats

_DRAW_DIMS = ("chain", "draw", "sample")


class Axis(NamedTuple):
    length: int
    dim: Hashable | None = None
    labels: Sequence[Hashable] | None = None


def axes_of(model: Model, name: str, shape: tuple[int, ...]) -> list[Axis]:
    dims = model.named_vars_to_dims.get(name) or ()
    if len(dims) != len(shape):
        return [Axis(length) for length in shape]
    return [Axis(n, dim, model.coords.get(dim)) for n, dim in zip(shape, dims, strict=True)]


def take_in(what: str, value: Any, axes: Sequence[Axis], draws: bool = False) -> Array:
    """Return numbers in the model's order, with NaN for whatever is masked or missing.

    Whatever carries labels is aligned by them. With `draws`, there may be one more, leading axis.
    """
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return value
    if isinstance(value, pd.Series) and isinstance(value.index, pd.MultiIndex) and len(axes) > 1:
        value = value.to_xarray()
    if isinstance(value, Mapping):
        return _stacked(what, value, axes, draws)
    if isinstance(value, xr.DataArray):
        array, indexes = _by_dims(value, axes, draws)
    elif isinstance(value, pd.Series | pd.DataFrame):
        is_table = value.ndim == len(axes) == 2
        if is_table and _is_transposed(value, axes):
            value = value.T
        array, indexes = as_floats(value, what), list(value.axes)
    elif isinstance(value, list | tuple) and any(np.ndim(part) for part in value):
        inner = axes[1:] if np.ndim(value[0]) < len(axes) else axes
        return as_floats([take_in(what, part, inner) for part in value], what)
    else:
        return as_floats(value, what)
    # Counted from the end, since draws come first.
    for back, (index, axis) in enumerate(zip(indexes[::-1], axes[::-1], strict=False), 1):
        if index is not None and axis.labels is not None and not _is_unlabelled(index, axis):
            array = array.take(_order(what, list(index), axis.labels), axis=-back)
    return array


def _stacked(what: str, value: Mapping[Any, Any], axes: Sequence[Axis], draws: bool) -> Array:
    """The keys of a dict are the labels of the first axis."""
    if not axes:
        raise ValueError(f"{what} is a dict, but the variable is one number. Give a number.")
    keys = list(value)
    labels = range(axes[0].length) if axes[0].labels is None else axes[0].labels
    parts = [take_in(what, value[keys[k]], axes[1:], draws) for k in _order(what, keys, labels)]
    stacked = np.stack(np.broadcast_arrays(*parts))
    axes_of_draws = max(stacked.ndim - len(axes), 0)
    return np.moveaxis(stacked, 0, axes_of_draws)


def _is_transposed(table: pd.DataFrame, axes: Sequence[Axis]) -> bool:
    return _are_labels_of(table.index, axes[1]) and not _are_labels_of(table.index, axes[0])


def _by_dims(value: xr.DataArray, axes: Sequence[Axis], draws: bool) -> tuple[Array, list[Any]]:
    """Put each dim that the model names in its place, and fill the other places in order."""
    named = [axis.dim for axis in axes]
    leading = [dim for dim in _DRAW_DIMS if draws and dim in value.dims and dim not in named]
    free = [dim for dim in value.dims if dim not in named and dim not in leading]
    placed: list[Hashable] = []
    for dim in reversed(named):
        if dim in value.dims:
            placed.insert(0, dim)
        elif free:
            placed.insert(0, free.pop())
    dims = [*free, *placed]
    array = as_floats(value.transpose(*leading, *dims), "A DataArray")
    if leading:
        array = array.reshape(-1, *array.shape[len(leading) :])
    return array, [value.indexes.get(dim) for dim in dims]


def _are_labels_of(index: pd.Index, axis: Axis) -> bool:
    return axis.labels is not None and set(index) == set(axis.labels)


def _is_unlabelled(index: pd.Index, axis: Axis) -> bool:
    """pandas numbers the rows of whatever is given no labels."""
    return index.equals(pd.RangeIndex(len(index))) and not _are_labels_of(index, axis)


def _order(what: str, given: list[Hashable], labels: Sequence[Hashable]) -> list[int]:
    """The position among the given labels of each of the model's."""
    if given == list(labels):
        return list(range(len(given)))
    position = {label: index for index, label in enumerate(given)}
    if not (len(position) == len(given) == len(labels) and set(position) == set(labels)):
        raise ValueError(
            f"{what} has the labels {listed(given)}, but the model has {listed(labels)}. Give each "
            "of the model's labels once, or a plain array in the model's order."
        )
    return [position[label] for label in labels]
