"""Lay a variable's draws out as the model has it, by the labels of its dimensions."""

import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.reading.observed import shape_of

_AUTOMATIC = re.compile(r".*_dim_(\d+)")  # ArviZ's name for a dimension that had none


class _Axis(NamedTuple):
    dim: str | None  # None if it has no name of its own
    labels: pd.Index  # its positions, if it has no labels
    is_labelled: bool


def aligned(model: Model, rv: Graph, posterior: xr.Dataset, name: str, study: str) -> Array:
    """The draws of `name`, with the axes chain and draw, and then those of `rv`."""
    draws = posterior[name]
    what = f"{name!r} in {study}"
    if not {"chain", "draw"} <= set(draws.dims) or draws.dtype.kind not in "fiu":
        raise ValueError(f"{what} must be numbers, with the dimensions 'chain' and 'draw'.")
    dims = [str(dim) for dim in draws.dims if dim not in ("chain", "draw")]
    shape = shape_of(model, rv)
    if len(dims) != len(shape):
        raise ValueError(
            f"{what} has the shape {tuple(draws.sizes[dim] for dim in dims)}, but {shape} in the "
            "model. Make them agree, or leave it out with var_names."
        )
    names = model.named_vars_to_dims.get(rv.name) or [None] * len(shape)
    ours = [_model_axis(model, dim, size) for dim, size in zip(names, shape, strict=True)]
    dims = _paired(ours, {dim: _draws_axis(posterior, dim) for dim in dims}, what)
    positions = {}
    for axis, dim in zip(ours, dims, strict=True):
        positions[dim] = _positions(axis, _draws_axis(posterior, dim), dim, what)
        if not axis.is_labelled:
            _require_no_hidden_order(model, posterior, len(axis.labels), what)
    return np.asarray(draws.isel(positions).transpose("chain", "draw", *dims).values, dtype=float)


def _model_axis(model: Model, dim: str | None, size: int) -> _Axis:
    labels = model.coords.get(dim)
    if labels is None:
        return _Axis(dim, pd.RangeIndex(size), False)
    return _Axis(dim, pd.Index(list(labels), tupleize_cols=False), True)


def _draws_axis(posterior: xr.Dataset, dim: str) -> _Axis:
    size = posterior.sizes[dim]
    labels = pd.Index(list(posterior.indexes.get(dim, range(size))), tupleize_cols=False)
    if not _AUTOMATIC.fullmatch(dim):
        return _Axis(dim, labels, dim in posterior.indexes)
    return _Axis(None, labels, set(labels) != set(range(size)))


def _paired(ours: list[_Axis], theirs: dict[str, _Axis], what: str) -> list[str]:
    """The draws' dimension for each of the model's axes: by its name, or else by its labels."""
    by_name = {axis.dim for axis in ours} & theirs.keys()
    others = [dim for dim in theirs if dim not in by_name]
    unnamed = [axis for axis in ours if axis.dim not in by_name]
    if all(theirs[dim].dim is None and not theirs[dim].is_labelled for dim in others):
        # ArviZ numbers these in the variable's own order, which a transpose does not change.
        others.sort(key=lambda dim: int(dim.rpartition("_")[2]))
    elif len(others) > 1:
        orders = [
            order
            for order in itertools.permutations(others)
            if all(
                set(a.labels) == set(theirs[d].labels) for a, d in zip(unnamed, order, strict=True)
            )
        ]
        if len(orders) != 1:
            raise ValueError(
                f"{what} has the dimensions {listed(theirs)}, and the model gives it "
                f"{listed(axis.dim for axis in ours)}. Give them the same names and labels."
            )
        others = list(orders[0])
    remaining = iter(others)
    return [str(axis.dim) if axis.dim in by_name else next(remaining) for axis in ours]


def _positions(ours: _Axis, theirs: _Axis, dim: str, what: str) -> Array:
    """Where each of the model's entries is among the draws'."""
    if ours.labels.equals(theirs.labels):
        return np.arange(len(ours.labels))
    if ours.is_labelled and not theirs.is_labelled:
        raise ValueError(
            f"{what} has no labels along {dim!r}, and the model has {listed(ours.labels)}. Say "
            f"which is which, with posterior.assign_coords({{{dim!r}: [...]}})."
        )
    if theirs.is_labelled and not ours.is_labelled and set(theirs.labels) != set(ours.labels):
        raise ValueError(
            f"{what} has the labels {listed(theirs.labels)}, and in the model it has "
            f"{len(ours.labels)} entries with none. Give it dims and coords in the model."
        )
    if not (ours.labels.is_unique and theirs.labels.is_unique):
        raise ValueError(f"{what} has repeated labels along {dim!r}. Make them differ.")
    new = [label for label in ours.labels if label not in theirs.labels]
    gone = [label for label in theirs.labels if label not in ours.labels]
    if new or gone:
        remedy = (
            "Make the new entries a variable of their own"
            if new
            else f"Drop the others, with posterior.sel({{{dim!r}: [...]}})"
        )
        raise ValueError(
            f"{what} does not have the model's entries along {dim!r}. Only the model has: "
            f"{listed(new)}. Only the draws have: {listed(gone)}. {remedy}, or leave the variable "
            "out with var_names."
        )
    if theirs.is_labelled and not ours.is_labelled and ours.dim != dim:
        raise ValueError(
            f"{what} has the labels {listed(theirs.labels)}, and none in the model, so its order "
            "is in doubt. Give it dims and coords in the model."
        )
    return np.asarray(theirs.labels.get_indexer(ours.labels))


def _require_no_hidden_order(model: Model, posterior: xr.Dataset, size: int, what: str) -> None:
    """Raise if an axis without labels may follow a dimension whose order has changed.

    Effects that are given a shape do so, and so does a packed covariance or correlation matrix.
    """
    for dim in model.coords.keys() & posterior.indexes.keys():
        count = posterior.sizes[dim]
        if model.coords[dim] is None:
            continue
        ours, theirs = _model_axis(model, dim, count).labels, _draws_axis(posterior, dim).labels
        is_reordered = set(ours) == set(theirs) and not ours.equals(theirs)
        if is_reordered and size in (count, count * (count + 1) // 2, count * (count - 1) // 2):
            raise ValueError(
                f"{what} has no labels, and may follow {dim!r}, which is in another order in the "
                f"model. Put the model's {dim!r} in the earlier order, {listed(theirs)}, or give "
                "the variable dims and labels in both."
            )
