"""One observed variable or Potential, seen as rows of log likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.densities import log_density
from pymc_npp.model.graphs.marginal import marginal_of
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.subset import take_rows
from pymc_npp.model.graphs.tools import substitute
from pymc_npp.model.reading.priors import family
from pymc_npp.model.reading.space import at_start
from pymc_npp.model.reading.variables import given_data


@dataclass(frozen=True, eq=False)
class Observation:
    """`logp` has an entry, along its first axis, for each row of the user's data in `rows`.

    Missing outcomes have no entry; a row with several outcomes may have several.
    """

    name: str
    logp: Graph
    rows: Array | None  # None if `logp` is one number
    row_count: int
    dist: Graph = None  # None for a Potential
    data: Graph = None
    dist_rows: Array | None = None  # the rows of `dist` behind `logp`; None if no such map exists
    # What stands for it in the model: one variable, or the observed, missing and joined parts.
    variables: tuple[Graph, ...] = ()

    @property
    def entry_rows(self) -> Array:
        return np.zeros(1, dtype=int) if self.rows is None else self.rows

    def select(self, entries: Array, weights: Array | None) -> Graph:
        """Return the weighted log likelihood of some entries."""
        logp = self.logp
        if self.rows is not None and len(entries) < len(self.rows):
            logp = take_rows(logp, entries)
        if weights is None:
            return logp
        if logp.ndim == 0:
            return logp * weights[0]
        return logp * np.expand_dims(weights, tuple(range(1, logp.ndim)))


def shape_of(model: Model, graph: Graph) -> tuple[int, ...]:
    if None not in graph.type.shape:
        return tuple(graph.type.shape)
    return tuple(int(length) for length in value_of(at_start(model, [graph.shape])[0]))


def imputed_parts(model: Model, name: str) -> tuple[Graph, Graph, Graph] | None:
    """Return the joined, observed and missing variables that PyMC makes of data with gaps."""
    parts = [model.named_vars.get(name + suffix) for suffix in ("", "_observed", "_unobserved")]
    kinds = (model.deterministics, model.observed_RVs, model.free_RVs)
    if all(part is not None and part in kind for part, kind in zip(parts, kinds, strict=True)):
        return parts[0], parts[1], parts[2]
    return None


def is_joint_gap(rv: Graph) -> bool:
    """Whether these are imputed values with no density of their own. `observe` sums them out."""
    return isinstance(rv.owner.op, PartialObservedRV)


def data_name(model: Model, rv: Graph) -> str:
    """The name that the user gave an observed variable."""
    stem = rv.name.removesuffix("_observed")
    return str(stem if imputed_parts(model, stem) else rv.name)


def observation(model: Model, name: str) -> Observation:
    """Look up an observed variable or a Potential by its full name."""
    variable = model.named_vars.get(name)
    if variable is not None and variable in model.observed_RVs:
        name = data_name(model, variable)
    if parts := imputed_parts(model, name):
        return _imputed(model, name, *parts)
    if variable is not None and variable in model.potentials:
        logp = given_data(model, [variable])[0]
        count = shape_of(model, logp)[0] if logp.ndim else 1
        rows = np.arange(count) if logp.ndim else None
        return Observation(name, logp, rows, count, variables=(variable,))
    if variable is None or variable not in model.observed_RVs:
        known = [data_name(model, rv) for rv in model.observed_RVs]
        known += [potential.name for potential in model.potentials]
        problem = "is not in the model" if variable is None else "is not observed"
        raise ValueError(
            f"{name!r} {problem}. Historical data must be an observed variable or a Potential; "
            f"this model has: {listed(known)}."
        )
    if isinstance(variable.owner.op, MinibatchRandomVariable):
        raise ValueError(f"{name!r} uses minibatches. Pass all of its data, without total_size.")
    whole = observe(model, name, variable, model.rvs_to_values[variable])
    return replace(whole, variables=(variable,))


def observe(
    model: Model, name: str, dist: Graph, data: Graph, missing: Array | None = None
) -> Observation:
    """Pair a distribution with data, leaving out the outcomes marked as missing."""
    if not isinstance(dist, pt.TensorVariable):
        raise ValueError(f"{name!r} comes from pymc.dims. Write it with a plain distribution.")
    if missing is not None and family(dist) in ("MvNormal", "MvStudentT") and _is_partial(missing):
        dist = marginal_of(dist, ~missing)
        data = pt.constant(np.where(missing, np.nan, value_of(data)))
        empty = missing.all(axis=-1, keepdims=True)
        missing = np.broadcast_to(empty, missing.shape) if empty.any() else None
    logp = given_data(model, [log_density(dist, data, model.basic_RVs)])[0]
    if logp.ndim == 0 and missing is None:
        return Observation(name, logp, None, 1, dist, data)
    count = len(value_of(data))
    whole = Observation(name, logp, np.arange(count), count, dist, data, np.arange(count))
    if missing is None:
        return whole
    present = ~_whole_outcomes(name, missing, logp.ndim)
    rows = np.nonzero(present)[0]
    if present.ndim > 1:
        return replace(whole, logp=logp[present], rows=rows, dist=None, dist_rows=None)
    return replace(whole, logp=take_rows(logp, rows), rows=rows, dist_rows=rows)


def _is_partial(missing: Array) -> bool:
    """Whether some multivariate outcome is missing only in part."""
    return bool((missing.any(axis=-1) != missing.all(axis=-1)).any())


def _whole_outcomes(name: str, missing: Array, batch_ndim: int) -> Array:
    """Flag the outcomes that are missing. Raise if one is missing only in part."""
    within = tuple(range(batch_ndim, missing.ndim))
    if batch_ndim == 0 or (missing.any(axis=within) != missing.all(axis=within)).any():
        raise ValueError(
            f"Some outcomes of {name!r} are partly missing, which can be integrated out only for "
            "MvNormal and MvStudentT. Drop those rows, or write their observed part as a variable "
            "of its own."
        )
    return missing.all(axis=within)


def fill_gaps(values: Array, missing: Array) -> Array:
    """Stand valid values in for missing ones. Their log likelihood is never used."""
    complete = ~missing.reshape(len(missing), -1).any(axis=1)
    filler = values[complete][0] if complete.any() else values[~missing][0]
    return np.where(missing, filler, values)


def _imputed(model: Model, name: str, joined: Graph, observed: Graph, hidden: Graph) -> Observation:
    data = model.rvs_to_values[observed]
    gaps = shape_of(model, hidden)

    def join(known: Any, gap_value: int) -> Array:
        """The whole array, from these observed values and one number for every gap."""
        memo = {observed: known, hidden: pt.constant(np.full(gaps, gap_value, hidden.dtype))}
        return value_of(at_start(model, substitute([joined], memo))[0])

    missing = join(pt.zeros_like(data), 1).astype(bool)
    if missing.all():
        raise ValueError(
            f"Every outcome of {name!r} is missing. For a trial that is still to come, use zeros "
            "as placeholders. Otherwise leave it out of the model."
        )
    if isinstance(observed.owner.op, PartialObservedRV):
        filled = pt.constant(fill_gaps(join(data, 0), missing))
        found = observe(model, name, observed.owner.inputs[0], filled, missing)
    else:
        found = observe(model, name, observed, data)
        present = ~_whole_outcomes(name, missing, missing.ndim - observed.owner.op.ndim_supp)
        found = replace(found, rows=np.nonzero(present)[0], row_count=len(missing))
    return replace(found, variables=(observed, hidden, joined))
