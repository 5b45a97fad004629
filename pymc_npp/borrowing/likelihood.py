"""The discounted historical term, for a model written by hand."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model, Roles
from pymc_npp.borrowing.fit import require_same_bounds
from pymc_npp.model.graphs.running import interpret, value_of
from pymc_npp.model.graphs.tools import reached, substitute
from pymc_npp.model.reading.history import parse_roles
from pymc_npp.model.reading.markers import discount_of
from pymc_npp.model.reading.observed import Observation, fill_gaps, observe, shape_of
from pymc_npp.model.reading.patients import count_patients
from pymc_npp.model.reading.sources import as_floats, check_weights
from pymc_npp.model.writing.matching import match_written_terms
from pymc_npp.model.writing.terms import power_term, term_info


def power_likelihood(
    name: str,
    dist: Graph,
    *,
    observed: Any,
    a0: Any,
    weights: Any = None,
    potentials: Roles | None = None,
) -> Graph:
    """Add ``a0 * log likelihood`` of historical data to the model, as a Potential.

    If `a0` is a `NormalizedPowerPrior`, the model is checked against what its normalizer was
    fitted to. Write the priors first, and one call for each historical variable of that fit.

    Parameters
    ----------
    name : str
    dist : distribution
        The likelihood, made with ``.dist()``.
    observed : array_like or pm.Data
        The historical outcomes. Missing ones are left out.
    a0 : number or variable
        A number in [0, 1], a `NormalizedPowerPrior`, or an entry of one: ``a0[0]``, or
        ``a0[study]`` with a source's position for each row.
    weights : array_like, optional
        Multiply each row's log likelihood.
    potentials : dict, optional
        ``"prior"`` or ``"current"`` for Potentials that the normalizer has not seen.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> <model>
    >>> with model:
    ...     term = npp.power_likelihood("old", pm.Binomial.dist(50, p), observed=9, a0=0.5)
    """
    model = pm.modelcontext(None)
    root = model.root
    roles = tuple(parse_roles(model, potentials).items())
    found = _observation(root, name, dist, observed)
    rows = found.entry_rows
    row_weights = _row_weights(found, weights)
    discount_rv, entries_of_a0, source_of_row = _read_a0(root, found, a0)
    discount = None if discount_rv is None else discount_of(discount_rv)
    labels = None if discount is None else discount.labels
    group = None if discount_rv is None else discount_rv.name

    terms = []
    for source in np.unique(source_of_row[rows]):
        keep = source_of_row[rows] == source
        if row_weights is not None:
            keep &= row_weights[rows] > 0
        entries = np.flatnonzero(keep)
        if not len(entries):
            continue
        entry_weights = None if row_weights is None else row_weights[rows[entries]]
        label = labels[source] if labels else None
        info = term_info(root, found, entries, entry_weights, group, int(source), label, roles)
        log_likelihood = found.select(entries, entry_weights)
        patients = count_patients(root, found, entries, entry_weights)
        terms.append(power_term(root, entries_of_a0[source], log_likelihood, patients, info))
    if not terms:
        raise ValueError(f"No outcome of {name!r} has any weight. Leave it out of the model.")
    total = pt.add(*terms) if len(terms) > 1 else terms[0]
    if model.name_for(name) in root.named_vars:
        raise ValueError(f"The model already has a variable {name!r}. Choose another name.")
    if discount is not None and discount.normalizer is not None:
        complete_prior, total = match_written_terms(root, discount_rv, total)
        if complete_prior is not None:
            require_same_bounds(discount.normalizer, complete_prior)
    return pm.Potential(name, total)


def _observation(model: Model, name: str, dist: Graph, observed: Any) -> Observation:
    if not isinstance(dist, Variable) or dist.owner is None or dist in model.basic_RVs:
        raise TypeError(
            f"The likelihood of {name!r} must be a distribution made with .dist(), such as "
            "pm.Normal.dist(mu, sigma), and not a variable of the model."
        )
    missing = None
    if isinstance(observed, Variable):
        if reached([observed], model.basic_RVs):
            raise ValueError(f"The outcomes of {name!r} depend on a random variable. Pass data.")
        data = observed.astype(dist.dtype)
    else:
        values = as_floats(observed, f"The outcomes of {name!r}")
        if np.isnan(values).all():
            raise ValueError(f"{name!r} has no outcomes. Leave it out of the model.")
        if np.isnan(values).any():
            missing = np.isnan(values)
            values = fill_gaps(values, missing)
        if not dist.dtype.startswith("float") and (values != np.round(values)).any():
            raise ValueError(f"The likelihood of {name!r} is discrete. Give whole numbers.")
        data = pt.constant(values.astype(dist.dtype))
    data_shape, dist_shape = value_of(data).shape, shape_of(model, dist)
    if data_shape != dist_shape:
        try:
            fits = np.broadcast_shapes(data_shape, dist_shape) == data_shape
        except ValueError:
            fits = False
        if not fits:
            raise ValueError(
                f"The outcomes of {name!r} have shape {data_shape}, but its distribution has "
                f"shape {dist_shape}. Make them agree."
            )
        batch_ndim = data.ndim - getattr(dist.owner.op, "ndim_supp", 0)
        dist = change_dist_size(dist, tuple(data.shape)[:batch_ndim])
    return observe(model, name, dist, data, missing)


def _row_weights(found: Observation, weights: Any) -> Array | None:
    if weights is None:
        return None
    if isinstance(weights, Variable):
        raise TypeError(f"The weights for {found.name!r} must be plain numbers, not a variable.")
    values = as_floats(weights, f"The weights for {found.name!r}")
    if values.shape not in ((), (found.row_count,)):
        raise ValueError(
            f"The weights for {found.name!r} have shape {values.shape}. Give one for each of its "
            f"{found.row_count} rows."
        )
    values = np.broadcast_to(values, found.row_count)
    check_weights(found.name, values)
    return values


def _fixed_a0(name: str, a0: Any) -> Graph:
    """Check a number, or a pm.Data. The latter is checked again whenever it is used."""
    is_graph = isinstance(a0, Variable)
    value = value_of(a0) if is_graph else as_floats(a0, "a0")
    if value.ndim:
        raise ValueError(f"A fixed a0 for {name!r} is one number. Use weights for rows.")
    message = f"a0 for {name!r} must lie in [0, 1]"
    if not 0 <= value <= 1:
        raise ValueError(f"{message}, not {value}.")
    if is_graph:
        return CheckAndRaise(ValueError, f"{message}.")(a0, (a0 >= 0) & (a0 <= 1))
    return value


def _read_a0(
    model: Model, found: Observation, a0: Any
) -> tuple[Graph | None, Sequence[Graph], Array]:
    """Return the NormalizedPowerPrior if any, a0's distinct entries, and each row's entry."""
    random = reached([a0], model.basic_RVs) if isinstance(a0, Variable) else []
    if not random:
        return None, [_fixed_a0(found.name, a0)], np.zeros(found.row_count, int)

    rv = random[0]
    discount = discount_of(rv)
    if len(random) > 1 or discount is None or rv.ndim != len(discount.shape):
        raise ValueError(
            f"a0 for {found.name!r} depends on {listed(v.name for v in random)}, and is not one "
            "NormalizedPowerPrior with an entry for each source. A random a0 needs its C(a0): "
            "use NormalizedPowerPrior, or a number."
        )
    # Two unlike trial values show which entry each row takes, and that it takes it unchanged.
    placeholder = rv.type()
    evaluate = interpret([placeholder], substitute([a0], {rv: placeholder}))
    count = discount.sources
    trials = [np.linspace(0.11, 0.83, count), np.linspace(0.97, 0.02, count)]
    results = [np.ravel(evaluate(trial.reshape(discount.shape))[0]) for trial in trials]
    sources = np.abs(results[0][:, None] - trials[0]).argmin(axis=1)
    unchanged = np.allclose(results, np.array(trials)[:, sources])
    if not unchanged or len(sources) not in (1, found.row_count):
        raise ValueError(
            f"a0 for {found.name!r} must be {rv.name!r} itself, one entry of it, or an entry for "
            "each row: C(a0) was fitted to nothing else. To scale rows, use weights."
        )
    entries = [rv[index] for index in range(count)] if rv.ndim else [rv]
    return rv, entries, np.broadcast_to(sources, found.row_count)
