"""Write a study's linear predictor, its likelihood and the estimands into the open model."""

from collections import defaultdict
from functools import reduce
from operator import add

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.basics.types import Graph
from pymc_npp.formula.families.family import Arms
from pymc_npp.formula.model.inputs import Covariates, Inputs
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.studies.frames import CURRENT


def write_study(
    name: str, parameters: Parameters, study: int, inputs: Inputs, bias: Graph | None
) -> Graph:
    """Return its linear predictor."""
    eta = _predictor(parameters, study, inputs.covariates)
    if bias is not None:
        eta += bias
    if inputs.covariates.offset is not None:
        eta += inputs.covariates.offset
    parameters.trial.family.observe(name, eta, inputs.outcome, parameters.extras(study))
    return eta


def _predictor(parameters: Parameters, study: int, covariates: Covariates) -> Graph:
    """Without the offset."""
    products = [(v, parameters.coefficient(key, study)) for key, v in covariates.terms.items()]
    looked_up = []
    for sites, places in covariates.sites:
        if places.ndim == 2:
            products.append((places, pt.mul(1.0, *sites.factors)))
        else:
            # A row of some other set of sites has the position -1.
            chosen = sites.variable[places.clip(min=0)]
            is_here = (places >= 0).astype(float)
            looked_up.append(pt.mul(chosen, is_here, *sites.factors[1:]))
    return reduce(add, [*_joined_products(products), *looked_up])


def _joined_products(products: list[tuple[Graph, Graph]]) -> list[Graph]:
    """One product of a wide matrix is much quicker than many narrow ones."""
    arrays = defaultdict(list)
    data = []
    for columns, coefficient in products:
        if isinstance(columns, np.ndarray):
            arrays[len(columns)].append((columns, coefficient))
        else:
            data.append((columns, coefficient))
    found = []
    for group in filter(None, [*arrays.values(), data]):
        columns, coefficients = zip(*group, strict=True)
        matrix = pt.concatenate(columns, axis=1) if group is data else np.hstack(columns)
        found.append(pt.dot(matrix, pt.concatenate(coefficients)))
    return found


def add_estimands(parameters: Parameters, inputs: Inputs) -> dict[str, str]:
    """Predict each current patient under every arm. Return each estimand in words."""
    family = parameters.trial.family
    extras = parameters.extras(CURRENT)
    dims = parameters.arm_dims
    by_arm = [family.estimands(arms, extras) for arms in _against_control(parameters, inputs)]
    for name in by_arm[0]:
        graphs = [estimands[name][0] for estimands in by_arm]
        pm.Deterministic(name, pt.stack(graphs) if dims else graphs[0], dims=dims or None)
    return {name: words for name, (_, words) in by_arm[0].items()}


def _against_control(parameters: Parameters, inputs: Inputs) -> list[Arms]:
    trial, (untreated, *treated) = parameters.trial, inputs.by_arm
    control = _predictor(parameters, CURRENT, untreated)
    shares = inputs.shares
    of_treatment = [k for k, t in parameters.terms.items() if trial.request.treatment in t.columns]
    if all(term.columns <= set(trial.placing) for term in parameters.terms.values()):
        if not untreated.sites and untreated.offset is None:
            # All the patients are alike, so one stands for them.
            shares = np.ones(1)
    elif control.type.shape == (1,):
        control += pt.zeros_like(shares)
    offset = 0.0 if untreated.offset is None else untreated.offset
    found = []
    for own in treated:
        # The treatment is always a contrast, so its terms are 0 under control.
        terms = {key: own.terms[key] for key in of_treatment if key in own.terms}
        change = _predictor(parameters, CURRENT, Covariates(terms, [], None))
        is_constant = list(terms) == ["effect"]
        difference = change[0] if is_constant else pt.dot(shares, change)
        found.append(Arms(control, control + change, difference, is_constant, offset, shares))
    return found
