"""Private copies of a model, in which some pm.Data take other values."""

from collections.abc import Mapping

import pytensor

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.tools import frozen_numbers, shared_inputs
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.history import History, full_name
from pymc_npp.model.reading.markers import find_terms
from pymc_npp.model.writing.rebuild import copy_without_history


def scalar_data(model: Model) -> dict[str, Graph]:
    """The model's pm.Data that hold one number, by name."""
    return {v.name: v for v in model.root.data_vars if not v.ndim and shared_inputs([v])}


def with_data(model: Model, values: Mapping[str, Array]) -> Model:
    """A copy with other values of some pm.Data, which no C(a0) may depend on."""
    root = model.root
    return _copy(root, {root[k]: pytensor.shared(value, name=k) for k, value in values.items()})


def _copy(root: Model, replaced: Mapping[Graph, Graph]) -> Model:
    copy = copy_without_history(History(root, None, [], {}), None, replaced=replaced).model
    copy.npp_annotations = annotations_of(root)
    return copy


def thawed(model: Model, name: str) -> tuple[Model, Graph]:
    """Return a copy in which a scalar pm.Data may vary, and the variable that stands for it there.

    Even the terms that were held at its value, for the sake of a C(a0), read that variable.
    """
    root = model.root
    known = scalar_data(model)
    data = known.get(full_name(model, name))
    if data is None:
        raise ValueError(
            f"over must be 'a0', 'weight' or a scalar pm.Data, not {name!r}. The model's scalar "
            f"pm.Data are: {listed(known) or 'none'}."
        )
    if any(data.name in term.info.folded for term in find_terms(root)):
        raise ValueError(
            f"When C(a0) was fitted, {name!r} or another pm.Data had a value that switches a "
            "parameter of the history off. Give it another value, and borrow again."
        )
    free = pytensor.shared(data.get_value(), name=data.name)
    held = frozen_numbers([*root.named_vars.values(), *root.rvs_to_values.values()])
    replaced = dict.fromkeys([data, *(v for v in held if held[v] == data.name)], free)
    return _copy(root, replaced), free
