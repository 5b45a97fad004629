"""Write a study's linear predictor, its likelihood and the estimands into the open model."""

from collections import defaultdict
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.family import Arms
from pymc_npp.formula.model.inputs import Covariates, Inputs, columns_by_term
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.summaries.placing import Placed
from pymc_npp.formula.summaries.population import Population

_SITE_NODES = 7
_WIDEST = 2.75  # an sd of the predictor. One of 2 is changed by 0.2%


class Biases(NamedTuple):
    """What the histories have beyond the trial. Each is a pm.Data, or None if none bears on it."""

    level: Graph | None
    effect: Graph | None

    @classmethod
    def written(cls, parameters: Parameters) -> "Biases":
        level = effect = None
        if parameters.history.studies_with(parameters.terms["Intercept"].at):
            level = pm.Data("bias", np.float64(0))
        if parameters.history.arm.any() and "effect" not in parameters.separate:
            name = parameters.priors.beside_terms("effect_bias")
            effect = pm.Data(name, np.float64(0))
        return cls(level, effect)

    def added_to(self, eta: Graph, has_level: bool, is_treated: Array) -> Graph:
        if has_level:
            eta += self.level
        if self.effect is not None and is_treated.any():
            eta += self.effect * is_treated.astype(float)
        return eta


def write_study(
    name: str, parameters: Parameters, study: int, inputs: Inputs, biases: Biases
) -> Graph:
    """Return its linear predictor."""
    eta = _predictor(parameters, study, inputs.covariates)
    if study != CURRENT:
        arms = parameters.history.arm[parameters.history.study == study]
        eta = biases.added_to(eta, True, arms > 0)
    if inputs.covariates.offset is not None:
        eta += inputs.covariates.offset
    parameters.trial.family.observe(name, eta, inputs.outcome, parameters.extras(study))
    return eta


def write_summary(
    name: str, parameters: Parameters, placed: Placed, population: Population, biases: Biases
) -> tuple[Graph, Array]:
    """Return the predictors and the shares of the patients that it is an average over."""
    summary = placed.summary
    columns_by_term(parameters, placed.study, population.matrix)
    intercept = np.zeros(1)
    if summary.is_of_an_arm:
        intercept = parameters.coefficient("Intercept", placed.study)
    intercept = biases.added_to(intercept, summary.is_of_an_arm, np.array(placed.arm > 0))
    eta, shares = mix_of(parameters, placed, population, intercept)
    summary.observe(name, parameters.trial.family, eta, shares, parameters.extras(placed.study))
    return eta, shares


def mix_of(
    parameters: Parameters, placed: Placed, population: Population, intercept: Graph
) -> tuple[Graph, Array]:
    trial, matrix, shares = parameters.trial, population.matrix, population.shares
    terms = {k: matrix[:, t.at] for k, t in parameters.terms.items() if k != "Intercept"}
    terms = {key: columns for key, columns in terms.items() if columns.any()}
    rest = pt.as_tensor(population.offset)
    if terms:
        rest += _predictor(parameters, placed.study, Covariates(terms, [], None))
    if trial.formula.groups and placed.summary.is_of_an_arm and not trial.family.is_linear:
        # Its patients are from many other sites, whose intercepts are summed out.
        sds = [parameters.site_sd(group, placed.study) for group in trial.formula.groups]
        nodes, weights = special.roots_hermitenorm(_SITE_NODES)
        rest = (rest[:, None] + pt.sqrt(sum(map(pt.sqr, sds))) * nodes).ravel()
        shares = np.outer(shares, weights / weights.sum()).ravel()
    return intercept + (_within_reason(rest, shares) if len(shares) > 1 else rest), shares


def _within_reason(eta: Graph, shares: Array) -> Graph:
    """Hold the predictors' sd below `_WIDEST`, far beyond which only a vague prior takes it."""
    mean = pt.dot(shares, eta)
    excess = pt.dot(shares, pt.sqr(eta - mean)) / _WIDEST**2
    return mean + (eta - mean) * (1 + excess**6) ** (-1 / 12)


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
