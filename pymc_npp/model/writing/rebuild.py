"""Copy a model with its historical data taken out of the likelihood."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from pymc_npp.basics.internals import set_dimension
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.subset import rows_of
from pymc_npp.model.graphs.tools import (
    as_constant,
    copy_shared,
    frozen,
    is_rng,
    shared_inputs,
    substitute,
)
from pymc_npp.model.reading.history import History, PowerPrior, users_of_gaps
from pymc_npp.model.reading.observed import Observation
from pymc_npp.model.reading.priors import constraint_of


@dataclass
class ModelCopy:
    """A new model, with the means to carry further graphs of the old one into it."""

    model: Model
    memo: dict[Graph, Graph]

    def carry(self, graphs: Sequence[Graph]) -> list[Graph]:
        for variable in shared_inputs(graphs, blockers=list(self.memo)):
            if variable not in self.memo:
                self.memo[variable] = copy_shared(variable)
        return substitute(graphs, self.memo, copy_all=True)


def unused_name(model: Model, stem: str, reserved: Collection[str] = ()) -> str:
    while stem in model.named_vars or stem in model.coords or stem in reserved:
        stem += "_"
    return stem


def copy_without_history(
    history: History,
    fixed: PowerPrior | None,
    only_prior: bool = False,
    into: Model = None,
    replaced: Mapping[Graph, Graph] | None = None,
) -> ModelCopy:
    """Copy the model, less its historical rows.

    The priors in `fixed` stop following any pm.Data, since a C(a0) was fitted to them. With
    `only_prior`, nothing else is copied.
    """
    old = history.model
    new = pm.Model(model=None, check_bounds=old.check_bounds) if into is None else into
    copy = ModelCopy(new, dict(replaced or {}))
    copy.carry([v for v in old.dim_lengths.values() if isinstance(v, SharedVariable)])
    observations = history.observations
    as_data = old.observed_RVs if only_prior else [found.variables[0] for found in observations]
    if fixed is not None:
        _freeze_prior(copy, fixed)
    for rv in as_data:
        if rv in old.observed_RVs:
            copy.memo[rv] = copy.carry([old.rvs_to_values[rv]])[0]

    if only_prior:
        assert fixed is not None
        kept = {*fixed.parameters, *fixed.prior_potentials}
        remainders = {}
    else:
        kept = set(old.named_vars.values())
        for found in observations:
            # Gaps that something else uses, as a covariate's, stay in the model as parameters.
            dropped = found.variables[:1] if users_of_gaps(old, found) else found.variables
            kept.difference_update(dropped)
        remainders = {found.variables[0]: found for found in observations}

    for dim, length in old.dim_lengths.items():
        # A variable needs its dimensions, but a length may need a variable: it is copied below.
        set_dimension(new, dim, old.coords[dim], length)
    for variable in old.named_vars.values():
        if variable in remainders:
            _add_current_rows(copy, history, remainders[variable])
        elif variable in kept:
            _add_variable(copy, old, variable)
    for dim, length in old.dim_lengths.items():
        set_dimension(new, dim, old.coords[dim], copy.carry([length])[0])
    return copy


def _freeze_prior(copy: ModelCopy, prior: PowerPrior) -> None:
    """Copy the prior first, with constants for its data. The rest of the model keeps them live."""
    old = prior.model
    roots = [*prior.parameters, *prior.prior_potentials]
    data = [v for v in shared_inputs(roots) if not is_rng(v) and v not in copy.memo]
    memo = {variable: as_constant(variable) for variable in data}
    for rv in old.observed_RVs:
        memo[rv] = frozen([old.rvs_to_values[rv]])[0]
    carried = ModelCopy(copy.model, copy.memo | memo).carry(roots)
    copy.memo.update(zip(roots, carried, strict=True))


def _add_variable(copy: ModelCopy, old: Model, variable: Graph) -> None:
    new = copy.model
    [carried] = copy.carry([variable])
    if variable in old.free_RVs:
        _require_portable_bounds(old, variable)
        new.free_RVs.append(carried)
        new.create_value_var(
            carried,
            transform=old.rvs_to_transforms[variable],
            default_transform=None,
            value_var=old.rvs_to_values[variable].clone(),
        )
        initval = old.rvs_to_initial_values.get(variable)
        new.set_initval(carried, copy.carry([initval])[0] if hasattr(initval, "owner") else initval)
    elif variable in old.observed_RVs:
        _register_observed(new, carried, copy.carry([old.rvs_to_values[variable]])[0])
    else:
        if carried is variable and not variable.owner:
            carried = copy.memo[variable] = variable.clone()
        for kind in ("deterministics", "potentials", "data_vars"):
            if variable in getattr(old, kind):
                getattr(new, kind).append(carried)
    new.add_named_variable(carried, old.named_vars_to_dims.get(variable.name))


def _require_portable_bounds(model: Model, rv: Graph) -> None:
    """A transform is shared with the copy, so it must not reach into the original model."""
    bounds = getattr(model.rvs_to_transforms[rv], "args_fn", None)
    if bounds is None or not constraint_of(model, rv):
        return
    ends = [end for end in bounds(*(v.type() for v in rv.owner.inputs)) if hasattr(end, "owner")]
    if shared_inputs(ends):
        raise ValueError(
            f"The bounds of {rv.name!r} use variables of the model other than its own parameters, "
            "and cannot be copied. Use constant bounds, or pm.Truncated."
        )


def _register_observed(model: Model, rv: Graph, data: Graph) -> None:
    rv.tag.observations = data
    model.observed_RVs.append(rv)
    model.create_value_var(rv, transform=None, default_transform=None, value_var=data)


def _add_current_rows(copy: ModelCopy, history: History, found: Observation) -> None:
    """Keep the rows that are not historical, under the variable's own name."""
    entries = history.current_entries(found)
    if not len(entries):
        return
    new = copy.model
    original = found.variables[0]
    if original in history.model.potentials:
        pm.Potential(found.name, copy.carry([found.select(entries, None)])[0].copy(), model=new)
        return
    if found.dist is None or found.dist_rows is None or found.rows is None:
        raise ValueError(
            f"{found.name!r} has missing outcomes on several axes, so its rows cannot be split. "
            "Put the data in long form, with one outcome a row."
        )
    # The copy of the variable itself is about to be its data, so its node is copied apart.
    node = found.dist.owner.clone()
    node.inputs = copy.carry(node.inputs)
    dist = node.outputs[found.dist.index]
    dist.name = None
    [data] = copy.carry([found.data])
    index = found.dist_rows[entries]
    current = rows_of(dist, index, data)
    current.name = found.name
    if users_of_gaps(history.model, found):
        current.name = unused_name(history.model, f"{found.name}_current")
    is_constant = not (data.owner or shared_inputs([data]))
    values = pt.constant(data.data[index], name=current.name) if is_constant else data[index]
    _register_observed(new, current, values)
    dims = history.model.named_vars_to_dims.get(found.name)
    if dims and dims[0] is not None and len(dims) == current.ndim:
        dims = (_add_current_dim(new, history.model, dims[0], found.rows[entries]), *dims[1:])
    else:
        dims = None
    new.add_named_variable(current, dims)
    if len(found.variables) == 1:
        copy.memo[original] = pt.set_subtensor(data[index], current)


def _add_current_dim(new: Model, old: Model, dim: str, rows: Array) -> str:
    """Return the name of a dimension with the labels of these rows, which is added if it is new."""
    labels = old.coords[dim]
    values = tuple(rows.tolist() if labels is None else (labels[row] for row in rows))
    name = f"{dim}_current"
    if new.coords.get(name) != values:
        name = unused_name(new, name, old.named_vars)
        new.add_coord(name, values)
    return name
