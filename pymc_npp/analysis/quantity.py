"""The number that a question is about."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from pymc_npp.analysis.claims import require_drawwise
from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.tools import reached, substitute
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.history import full_name
from pymc_npp.model.reading.observed import is_joint_gap, shape_of

QuantityLike = str | Callable[[xr.Dataset], Any]

# A Deterministic with a value for every row would take draws x rows of memory.
LARGEST_DETERMINISTIC = 200


class DatasetLayout:
    """Labels draws of some variables as a posterior Dataset with one chain."""

    def __init__(self, model: Model, variables: Sequence[Graph]) -> None:
        self.variables = list(variables)
        self._dims = {}
        for variable in variables:
            given = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
            named = [dim or f"{variable.name}_dim_{axis}" for axis, dim in enumerate(given)]
            self._dims[variable.name] = ("chain", "draw", *named)
        used = {dim for dims in self._dims.values() for dim in dims}
        indexes = {
            dim: pd.Index(list(labels), tupleize_cols=False)
            for dim, labels in model.coords.items()
            if labels and dim in used
        }
        self._coords = xr.Coordinates(indexes)
        self._like: xr.Dataset | None = None

    def dataset(self, values: Sequence[Array]) -> xr.Dataset:
        """The last Dataset's labels are copied, which takes a fifth of the time of new ones."""
        data = {name: value[None] for name, value in zip(self._dims, values, strict=True)}
        like = self._like  # read once, since another thread may replace it
        if like is None or like.sizes["draw"] != len(values[0]):
            named = {name: (self._dims[name], value) for name, value in data.items()}
            like = self._like = xr.Dataset(named, coords=self._coords)
        return like.copy(data=data)


def posterior_variables(model: Model, without: Sequence[Graph] = ()) -> list[Graph]:
    """The continuous parameters, and the small Deterministics that follow from them."""
    free = [rv for rv in model.free_RVs if rv not in without and rv.dtype.startswith("float")]
    free = [rv for rv in free if not is_joint_gap(rv)]
    barred = [rv for rv in model.basic_RVs if rv not in free]
    parameters = [rv for rv in free if not reached([rv], barred)]
    deterministics = [
        variable
        for variable in model.deterministics
        if variable not in without
        and not reached([variable], barred)
        and np.prod(shape_of(model, variable)) <= LARGEST_DETERMINISTIC
    ]
    return parameters + deterministics


@dataclass(frozen=True, eq=False)
class Quantity:
    name: str
    graphs: list[Graph]
    combine: Callable[[Sequence[Array]], Any]
    is_function: bool = False  # the user's own, whose `graphs` are all that it may read
    cut_off: float = np.inf  # past which it is not reached, and is given as infinite

    def values(self, draws: Sequence[Array]) -> Array:
        """Return one number for each draw, from the draws of `graphs`."""
        values = np.asarray(self.combine(draws), dtype=float)
        if values.size != len(draws[0]):
            raise ValueError(
                f"The quantity {self.name!r} must give one number for each draw, not an array of "
                f"shape {values.shape}. Select one element."
            )
        return values.ravel()


def read_quantity(model: Model, quantity: QuantityLike, without: Sequence[Graph] = ()) -> Quantity:
    """Read a variable's name, an element such as "beta[age]", or a function of a Dataset."""
    root = model.root
    cut_offs = dict(annotations_of(model).cut_offs)
    if callable(quantity):
        offered = posterior_variables(root, without)
        layout = DatasetLayout(root, _without_unread(root, offered, quantity))

        def combine(draws: Sequence[Array]) -> Any:
            # What is not reached is unknown, and no arithmetic may take it for infinite.
            draws = [
                np.where(np.isinf(values), np.nan, values) if variable.name in cut_offs else values
                for variable, values in zip(layout.variables, draws, strict=True)
            ]
            try:
                return quantity(layout.dataset(draws))
            except KeyError as error:
                names = listed(variable.name for variable in offered)
                raise ValueError(f"The quantity asks for {error}. It can use: {names}.") from error

        def checked(draws: Sequence[Array]) -> Any:
            require_drawwise("The quantity", combine, draws)
            return combine(draws)

        name = getattr(quantity, "__name__", "<lambda>").replace("<lambda>", "quantity")
        return Quantity(name, layout.variables, checked, is_function=True)
    if not isinstance(quantity, str):
        raise TypeError(f"quantity must be a name or a function of a Dataset, not {quantity!r}.")
    graph, name = element(model, quantity)
    return Quantity(name, [graph], lambda draws: draws[0], cut_off=_cut_off(root, graph, cut_offs))


def _cut_off(model: Model, graph: Graph, cut_offs: dict[str, Array]) -> float:
    """That of the element, if `graph` is one of a variable that has them."""
    for name, limits in cut_offs.items():
        variable = model[name]
        if variable is graph or (graph.owner is not None and variable in graph.owner.inputs):
            whole = np.broadcast_to(limits, shape_of(model, variable))
            return float(value_of(substitute([graph], {variable: pt.constant(whole.copy())})[0]))
    return np.inf


def _without_unread(
    model: Model, variables: list[Graph], function: Callable[[xr.Dataset], Any]
) -> list[Graph]:
    """Leave out the Deterministics that a function does without. A median is slow to work out."""
    rng = np.random.default_rng(0)
    values = [rng.uniform(0.1, 0.9, (8, *shape_of(model, each))) for each in variables]
    dataset = DatasetLayout(model, variables).dataset(values)

    def result(without: list[str]) -> Array | None:
        try:
            with np.errstate(all="ignore"):
                return np.asarray(function(dataset.drop_vars(without)), dtype=float)
        except Exception:  # on these made-up values, any error only says that nothing is known
            return None

    whole = result([])
    if whole is None:
        return variables

    def is_unread(variable: Graph) -> bool:
        found = result([variable.name])
        return found is not None and np.array_equal(found, whole)

    return [v for v in variables if v not in model.deterministics or not is_unread(v)]


def elements(model: Model, text: str) -> dict[Any, Graph]:
    """One element by its name, or each of a vector's by its label."""
    root = model.root
    variable = root.named_vars.get(full_name(model, text))
    is_vector = variable in [*root.free_RVs, *root.deterministics] and variable.ndim == 1
    if not is_vector or shape_of(root, variable) == (1,):
        graph, name = element(model, text)
        return {name: graph}
    [dim] = root.named_vars_to_dims.get(variable.name) or [None]
    labels = root.coords.get(dim) or range(shape_of(root, variable)[0])
    return {label: variable[at] for at, label in enumerate(labels)}


def element(model: Model, text: str) -> tuple[Graph, str]:
    """Return an element and its name, which spells out a label that could pass for a position."""
    root = model.root
    known = {variable.name: variable for variable in [*root.free_RVs, *root.deterministics]}
    name, labels = text, None
    indexed = re.fullmatch(r"(.+?)\[(.*)\]", text)
    if indexed and full_name(model, text) not in known:
        name, labels = indexed.groups()
    variable = known.get(full_name(model, name))
    if variable is None:
        raise ValueError(
            f"The quantity {text!r} is not a parameter or Deterministic. Choose from: "
            f"{listed(known)}."
        )
    shape = shape_of(root, variable)
    if labels is None and np.prod(shape) == 1:
        scalar = variable.ravel()[0] if shape else variable
        return scalar, text
    dims = root.named_vars_to_dims.get(variable.name) or [None] * len(shape)
    axes = [root.coords.get(dim) or range(length) for dim, length in zip(dims, shape, strict=True)]
    parts = [labels or ""]  # a vector's label may itself hold a comma
    if len(axes) != 1:
        parts = [part.strip() for part in parts[0].split(",")]
    if len(parts) == len(axes):
        parts = [part.removeprefix(f"{dim}=") for part, dim in zip(parts, dims, strict=True)]
        index = [at for at in map(_position, parts, axes) if at is not None]
        if len(index) == len(axes):
            spelled = [
                f"{dim}={axis[at]}" if _is_ambiguous(part, axis, at) else part
                for part, dim, axis, at in zip(parts, dims, axes, index, strict=True)
            ]
            if spelled != parts:
                text = f"{name}[{', '.join(spelled)}]"
            return variable[tuple(index)], text
    example = f"{name}[{', '.join(str(axis[0]) for axis in axes)}]" if axes else name
    raise ValueError(
        f"The quantity {text!r} must be one element of {name!r}, such as {example!r}. Its labels "
        f"are: {'; '.join(listed(map(str, axis)) for axis in axes) or 'none'}."
    )


def _number(text: Any) -> float:
    try:
        return float(str(text))
    except ValueError:
        return np.nan


def _position(part: str, labels: Sequence[Any]) -> int | None:
    """Match a label by its text, then by its value. Failing that, a whole number is a position."""
    texts = list(map(str, labels))
    if part in texts:
        return texts.index(part)
    equal = np.isclose(list(map(_number, texts)), _number(part), rtol=1e-12, atol=0)
    if equal.any():
        return int(equal.argmax())
    is_position = part.isdigit() and int(part) < len(texts) and not texts[0].isdigit()
    return int(part) if is_position else None


def _is_ambiguous(part: str, labels: Sequence[Any], position: int) -> bool:
    """Whether `part` could be a position, on an axis whose labels are other numbers."""
    is_position = part.isdigit() and int(part) < len(labels)
    label = _number(labels[position])
    return is_position and not np.isnan(label) and label != position
