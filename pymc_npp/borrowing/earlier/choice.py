"""Decide which of a model's parameters an earlier posterior speaks of."""

import math
from collections.abc import Mapping, Sequence

import pytensor.tensor as pt
import xarray as xr

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.borrowing.earlier.labels import aligned
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.tools import reached, substitute
from pymc_npp.model.reading.history import full_name
from pymc_npp.model.reading.markers import discount_of
from pymc_npp.model.reading.observed import imputed_parts, shape_of
from pymc_npp.model.reading.variables import given_data, needed_parameters

_ROUNDING = 0.01  # of a Deterministic, in its posterior sds


def chosen_variables(
    model: Model, posterior: xr.Dataset, var_names: Sequence[str] | None, study: str
) -> dict[str, Graph]:
    """The parameters in the model's order, by their names in the draws."""
    root = model.root
    names = [str(name) for name in var_names or posterior.data_vars]
    in_model = {name: root.named_vars.get(full_name(model, name)) for name in names}
    parameters = [rv for rv in root.free_RVs if _is_parameter(root, rv)]
    name_of = {variable: name for name, variable in in_model.items()}
    chosen = {name_of[rv]: rv for rv in parameters if rv in name_of}
    for name, variable in in_model.items():
        if name in chosen:
            continue
        if var_names is not None:
            raise _no_parameter(root, name, variable, parameters, study)
        if variable in root.deterministics:
            _require_nothing_lost(root, variable, list(chosen.values()), study)
    if not chosen:
        raise ValueError(
            f"No parameter of the model is in {study}. The model has "
            f"{listed(rv.name for rv in parameters)}, and the draws have {listed(names)}. Rename "
            "the draws, as with idata.posterior.rename(old='new')."
        )
    if discrete := [name for name, rv in chosen.items() if not rv.dtype.startswith("float")]:
        raise ValueError(
            f"{listed(discrete)} is discrete, so no density can be fitted to its draws in {study}. "
            "Leave it out with var_names, or sum it out of the model."
        )
    if var_names is None:
        _require_plain_intercepts(posterior, list(chosen), study)
    return chosen


def _require_plain_intercepts(posterior: xr.Dataset, names: Sequence[str], study: str) -> None:
    intercepts = [name for name in names if name.endswith("Intercept")]
    if intercepts and posterior.attrs.get("modeling_interface") == "bambi":
        raise ValueError(
            f"Bambi fitted {study}. It reports {listed(intercepts)} for predictors at 0, but by "
            "default its models centre them, so the name may mean two things. Build the new model "
            "with center_predictors=False, and confirm that by naming the parameters in var_names."
        )


def _is_parameter(model: Model, rv: Graph) -> bool:
    """Imputed values belong to one study's rows, and an a0 to one fit, whatever their names."""
    parts = imputed_parts(model, rv.name.removesuffix("_unobserved"))
    return discount_of(rv) is None and (parts is None or parts[2] is not rv)


def _no_parameter(
    model: Model, name: str, variable: Graph | None, parameters: Sequence[Graph], study: str
) -> ValueError:
    if variable in model.deterministics:
        parents = listed(rv.name for rv in reached([variable], model.free_RVs))
        return ValueError(
            f"{name!r} of {study} is a Deterministic in this model, and has no prior to divide by. "
            f"Put draws of {parents} in the posterior and name those, or make {name!r} a parameter."
        )
    return ValueError(
        f"{name!r} of {study} is no parameter of the model. Choose var_names from: "
        f"{listed((rv.name for rv in parameters), 40)}."
    )


def _require_nothing_lost(model: Model, variable: Graph, chosen: list[Graph], study: str) -> None:
    """Raise if a Deterministic may be an old parameter, now written in terms of new ones."""
    new = [rv for rv in reached([variable], model.free_RVs) if rv not in chosen]
    new = [rv for rv in new if _is_parameter(model, rv)]
    if _may_restate(model, variable, new):
        raise ValueError(
            f"{variable.name!r} has draws in {study}, but here it is a Deterministic of "
            f"{listed(rv.name for rv in new)}, which has none. So what is known of it would be "
            f"lost. Put draws of those in the posterior, or make {variable.name!r} a parameter. To "
            "do without it, name the other parameters in var_names."
        )


def _may_restate(model: Model, variable: Graph, parameters: Sequence[Graph]) -> bool:
    """Not if it has far more entries than they do, as a predictor has one for each patient."""
    size, *sizes = (math.prod(shape_of(model, each)) for each in (variable, *parameters))
    return size <= 2 * sum(sizes)


def require_same_meaning(
    model: Model, draws: Mapping[Graph, Array], posterior: xr.Dataset, study: str
) -> None:
    """Raise unless the parameters give the Deterministics that were drawn with them.

    They do not if, say, each model standardizes its covariates by its own data.
    """
    root = model.root
    for name in map(str, posterior.data_vars):
        variable = root.named_vars.get(full_name(model, name))
        if variable not in root.deterministics:
            continue
        [graph] = given_data(root, [variable])
        parents = reached([graph], root.free_RVs)
        if not set(parents) <= set(draws) or not _may_restate(root, variable, parents):
            continue
        try:
            theirs = aligned(root, variable, posterior, name, study)
        except ValueError:
            continue  # it is about other things, such as the rows of its own study
        first = {rv: pt.constant(draws[rv][0, 0], dtype=rv.dtype) for rv in parents}
        ours = value_of(substitute([graph], first)[0])
        slack = _ROUNDING * theirs.std(axis=(0, 1))
        if (abs(ours - theirs[0, 0]) > slack + 1e-5 * abs(ours)).any():
            raise ValueError(
                f"From the draws of {listed(rv.name for rv in parents)} in {study}, this model "
                f"gets another {name!r} than that fit did, so the names may mean different things. "
                "Centre and scale covariates by the same numbers in both models. If the parameters "
                "do mean the same, confirm that by naming them in var_names."
            )


def require_whole_prior(
    model: Model, chosen: list[Graph], needed: list[Graph], posterior: xr.Dataset, study: str
) -> None:
    """The draws' density is marginal, so the prior that divides it must be marginal too."""
    left_out = [rv for rv in needed if rv not in chosen]
    if not left_out:
        return
    dependent = [rv for rv in chosen if set(needed_parameters(model, [rv])) & set(left_out)]
    names = listed(rv.name for rv in dependent or chosen)
    others = listed(rv.name for rv in left_out)
    if all(rv.name in posterior.data_vars for rv in left_out):
        remedy = f"Add {others} to var_names"
    else:
        remedy = f"The draws lack {others}, so give it the fixed value of the earlier fit"
    raise ValueError(
        f"The prior of {names} depends on {others}, which is not among the variables of {study}, "
        f"so that prior cannot be divided out. {remedy}, or leave {names} out of var_names."
    )
