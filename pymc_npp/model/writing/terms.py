"""The discounted historical term."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant

from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.tools import reached, substitute
from pymc_npp.model.reading.markers import PowerTerm, TermInfo
from pymc_npp.model.reading.observed import Observation
from pymc_npp.model.reading.patients import count_patients, has_own_patients, likelihood_name


def term_info(
    model: Model,
    found: Observation,
    entries: Array,
    weights: Array | None,
    group: str | None,
    source: int,
    label: Hashable | None,
    roles: tuple[tuple[str, str], ...],
) -> TermInfo:
    grouped = has_own_patients(model, found)
    info = TermInfo(group, source, label, grouped, roles, likelihood_name(found))
    if weights is None or (weights == 1).all():
        return info
    return replace(info, unweighted=float(value_of(count_patients(model, found, entries, None))))


def power_term(
    model: Model, a0: Graph, log_likelihood: Graph, patients: Graph, info: TermInfo
) -> Graph:
    """Return a0 * log likelihood. At a0 = 0 it is 0 with no gradient, even if the log is -inf."""
    a0 = pt.as_tensor(a0)
    total = log_likelihood.sum()
    if isinstance(a0, Constant):
        product = a0 * total if a0.data else pt.zeros((), dtype=total.dtype)
    else:
        product = pt.switch(pt.eq(a0, 0), 0, a0 * _shielded(model, total, a0))
    return PowerTerm(info)(product, a0, log_likelihood, patients)


def _shielded(model: Model, total: Graph, a0: Graph) -> Graph:
    """Stop the NaN of 0 * inf from reaching the parameters' gradients at a0 = 0."""
    parameters: Collection[Graph] = reached([total], model.free_RVs)
    if reached([a0], model.free_RVs):
        # A shield would hide log(sigmoid(x)) and the like from PyTensor's stabilizing rewrites.
        parameters = [rv for rv in parameters if model.rvs_to_transforms[rv] is None]
    memo = {rv: rv for rv in model.free_RVs}
    real = [rv for rv in parameters if rv.dtype.startswith("float")]
    memo |= {rv: pt.switch(pt.eq(a0, 0), disconnected_grad(rv), rv) for rv in real}
    return substitute([total], memo)[0]
