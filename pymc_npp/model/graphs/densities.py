"""The graphs of a variable's log density, and of a gradient."""

from collections.abc import Callable, Collection, Sequence

import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pytensor.gradient import NullTypeGradError

from pymc_npp.basics.types import Graph
from pymc_npp.model.graphs.tails import cancelled_complements
from pymc_npp.model.graphs.tools import is_rng, reached, shared_inputs, substitute


def log_density(rv: Graph, value: Graph, parents: Collection[Graph]) -> Graph:
    """Return the elementwise log density of `rv` at `value`, in terms of its `parents`.

    PyMC would clone the parents and data of some distributions, so they are hidden from it.
    """
    siblings = [out for out in rv.owner.outputs if out is not rv and out in parents]
    data = [v for v in shared_inputs(rv.owner.inputs, blockers=parents) if not is_rng(v)]
    hidden = {parent: parent.type() for parent in [*reached(rv.owner.inputs, parents), *data]}
    detached = substitute([rv, *siblings], dict(hidden))
    values = [variable.type() for variable in detached]
    terms = conditional_logp(dict(zip(detached, values, strict=True)), warn_rvs=False)
    restore = {placeholder: parent for parent, placeholder in hidden.items()}
    restore |= dict(zip(values, [value, *siblings], strict=True))
    term = terms[values[0]]
    return substitute(substitute([term], cancelled_complements(term)), restore)[0]


def gradient_of(
    total: Callable[[Sequence[Graph]], Graph], forms: Sequence[Sequence[Graph]], x: Graph
) -> Graph:
    """Differentiate a function of some terms, in the first of their forms that allows it."""
    for form in forms:
        try:
            return pt.grad(total(form), x, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError) as error:
            cause = error
    detail = f" ({cause})" if str(cause) else ""
    raise ValueError(
        "A gradient is needed, and part of the model has none, such as a wrapped Python function"
        f"{detail}. Write that part with pytensor.tensor, or give its Op a gradient. borrow with a "
        "fixed a0 takes the model as it is."
    ) from cause
