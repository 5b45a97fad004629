"""Read the a0, or priors for a0, under which the same trials are analysed."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pymc_npp.analysis.a0_integral import A0Integrator
from pymc_npp.analysis.description import describe_a0
from pymc_npp.backend.graphs import Graph
from pymc_npp.common import Array, listed
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.variables import Model
from pymc_npp.verbs.borrow import fixed_values
from pymc_npp.verbs.distribution import add_discount
from pymc_npp.verbs.fit import fit_power_prior
from pymc_npp.writing.a0_prior import read_a0_prior


class A0Prior(NamedTuple):
    """Weighted values of a0, with log C at each. A fixed a0 is one value, and needs no C."""

    values: Array  # (node, source)
    weights: Array
    log_c: Array
    slope: float  # of log C at 1
    texts: list[str]  # for each source


def fixed_prior(a0: Array) -> A0Prior:
    texts = [f"fixed at {value:g}" for value in a0]
    return A0Prior(a0[None], np.ones(1), np.zeros(1), 0.0, texts)


def _integrated(model: Model, a0: Graph, normalizer: Normalizer) -> A0Prior:
    # One seed for all, so that the differences between priors are not Monte Carlo error.
    curve = normalizer.curve
    prior = A0Integrator(model, a0, np.random.default_rng(0)).integrate()
    sources = prior.values.shape[1]
    slope = 1000 * float(np.diff(curve.log_c(np.outer([0.999, 1], np.ones(sources))))[0])
    texts = describe_a0(model, a0, sources)
    return A0Prior(prior.values, prior.weights, curve.log_c(prior.values), slope, texts)


def own_prior(borrowing: Borrowing) -> A0Prior:
    if borrowing.normalizer is None:
        return fixed_prior(borrowing.fixed)
    return _integrated(borrowing.model, borrowing.a0, borrowing.normalizer)


def read_alternatives(
    borrowing: Borrowing, compare: Mapping[Hashable, Any], seed: int
) -> list[A0Prior]:
    """If the model's own a0 is fixed, the first prior among them has a normalizer fitted."""
    if not isinstance(compare, Mapping):
        raise TypeError("compare must be a dict from a label to an a0, such as {'none': 0}.")
    if len({str(label) for label in compare}) < len(compare):
        raise ValueError(f"The labels {listed(compare)} read alike. Make them differ as text.")
    labels, normalizer, found = borrowing.labels, borrowing.normalizer, []
    for a0 in compare.values():
        if (fixed := fixed_values(a0, labels)) is not None:
            found.append(fixed_prior(np.atleast_1d(fixed)))
            continue
        prior = read_a0_prior(a0, labels, normalizer.a0_min if normalizer else 0.0, False)
        if normalizer is None:
            normalizer = fit_power_prior(borrowing.history, labels, seed)
        model = pm.Model(model=None)
        variable = add_discount(model, "a0", normalizer, prior, False, labels)
        found.append(_integrated(model, variable, normalizer))
    return found
