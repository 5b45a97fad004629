"""Read the other a0, or priors for a0, under which the same trials are analysed."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_npp.analysis.a0_integral import A0Integrator
from pymc_npp.backend.graphs import Graph
from pymc_npp.common import listed
from pymc_npp.design.a0_weights import Discounting, fixed_discounting, random_discounting
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.variables import Model
from pymc_npp.verbs.borrow import fixed_values
from pymc_npp.verbs.distribution import add_discount
from pymc_npp.verbs.fit import fit_power_prior
from pymc_npp.writing.a0_prior import read_a0_prior


def _integrated(model: Model, a0: Graph, normalizer: Normalizer) -> Discounting:
    # One seed for all, so that the differences between priors are not Monte Carlo error.
    curve = normalizer.curve
    prior = A0Integrator(model, a0, np.random.default_rng(0)).integrate()
    slope = float(np.diff(curve.log_c(np.outer([0.999, 1], np.ones(prior.values.shape[1]))))[0])
    return random_discounting(prior.values, prior.weights, curve.log_c(prior.values), 1000 * slope)


def own_discounting(borrowing: Borrowing) -> Discounting:
    if borrowing.normalizer is None:
        return fixed_discounting(borrowing.fixed)
    return _integrated(borrowing.model, borrowing.a0, borrowing.normalizer)


def read_alternatives(
    borrowing: Borrowing, compare: Mapping[Hashable, Any], seed: int
) -> dict[Hashable, Discounting]:
    """If the model's own a0 is fixed, the first prior among them has a normalizer fitted."""
    if not isinstance(compare, Mapping):
        raise TypeError("compare must be a dict from a label to an a0, such as {'none': 0}.")
    if len({str(label) for label in compare}) < len(compare):
        raise ValueError(f"The labels {listed(compare)} read alike. Make them differ as text.")
    labels, normalizer, found = borrowing.labels, borrowing.normalizer, {}
    for label, a0 in compare.items():
        if (fixed := fixed_values(a0, labels)) is not None:
            found[label] = fixed_discounting(np.atleast_1d(fixed))
            continue
        prior = read_a0_prior(a0, labels, normalizer.a0_min if normalizer else 0.0, False)
        if normalizer is None:
            normalizer = fit_power_prior(borrowing.history, labels, seed)
        model = pm.Model(model=None)
        variable = add_discount(model, "a0", normalizer, prior, False, labels)
        found[label] = _integrated(model, variable, normalizer)
    return found
