"""Write a study's linear predictor and its likelihood into the open model."""

from collections import defaultdict
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_npp.basics.markers import WithTotal
from pymc_npp.basics.types import Array, Graph
from pymc_npp.formula.families.estimands import Extras
from pymc_npp.formula.families.family import Family, Outcome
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

    def added_to(self, eta: Graph, in_level: Array | float, in_effect: Array) -> Graph:
        """Each bias is multiplied by a flag, for each row or for all."""
        for bias, flags in zip(self, (in_level, in_effect), strict=True):
            if bias is not None and np.any(flags):
                eta += bias if np.all(flags == 1) else bias * np.asarray(flags, dtype=float)
        return eta


def write_study(
    name: str, parameters: Parameters, study: int, inputs: Inputs, biases: Biases
) -> Graph:
    """Return its linear predictor."""
    family, covariates, outcome = parameters.trial.family, inputs.covariates, inputs.outcome
    is_treated = parameters.history.arm[parameters.history.study == study] > 0

    def whole_predictor(own: Covariates, ones: Array | float, treated: Array) -> Graph:
        eta = predictor(parameters, study, own)
        if study != CURRENT:
            eta = biases.added_to(eta, ones, treated)
        return eta if own.offset is None else eta + own.offset

    eta = whole_predictor(covariates, 1.0, is_treated)
    extras = parameters.own_extras(study, covariates.terms)
    if (fewer := _condensed(family, inputs)) is None:
        family.observe(name, eta, outcome, extras)
        return eta
    mixing, few_outcomes = fewer
    terms = {key: mixing @ columns for key, columns in covariates.terms.items()}
    few = Covariates(terms, [], None if covariates.offset is None else mixing @ covariates.offset)
    treated = mixing @ is_treated if study != CURRENT else is_treated
    few_etas = whole_predictor(few, terms["Intercept"][:, 0], treated)
    total = family.log_likelihood(few_etas, few_outcomes, extras).sum()
    pm.Potential(name, WithTotal()(family.log_likelihood(eta, outcome, extras), total))
    return eta


def _condensed(family: Family, inputs: Inputs) -> tuple[Any, Outcome] | None:
    """Only real rows can be condensed, and random effects would leave too many."""
    covariates = inputs.covariates
    if inputs.outcome.present is not None or covariates.sites:
        return None
    offsets = [] if covariates.offset is None else [covariates.offset]
    columns = np.column_stack([*covariates.terms.values(), *offsets])
    return family.condensed(columns, inputs.outcome)


class Mix(NamedTuple):
    """The patients that a published summary is an average over."""

    eta: Graph
    shares: Array
    extras: Extras


def write_summary(
    name: str, parameters: Parameters, placed: Placed, population: Population, biases: Biases
) -> Mix:
    summary = placed.summary
    terms = columns_by_term(parameters, placed.study, population.matrix)
    intercept = np.zeros(1)
    if summary.is_of_an_arm:
        intercept = parameters.coefficient("Intercept", placed.study)
    intercept = biases.added_to(intercept, summary.is_of_an_arm, np.array(placed.arm > 0))
    eta, shares = mix_of(parameters, placed, population, intercept)
    # Each patient of the population stands at several sites, if those are summed out.
    copies = len(shares) // len(population.shares)
    terms = {key: columns.repeat(copies, axis=0) for key, columns in terms.items()}
    extras = parameters.own_extras(placed.study, terms)
    summary.observe(name, parameters.trial.family, eta, shares, extras)
    return Mix(eta, shares, extras)


def mix_of(
    parameters: Parameters, placed: Placed, population: Population, intercept: Graph
) -> tuple[Graph, Array]:
    trial, matrix, shares = parameters.trial, population.matrix, population.shares
    terms = {k: columns for k, columns in parameters.columns_in(matrix).items() if k != "Intercept"}
    rest = pt.as_tensor(population.offset)
    if terms:
        rest += predictor(parameters, placed.study, Covariates(terms, [], None))
    if trial.formula.groups and placed.summary.is_of_an_arm and not trial.family.is_linear:
        # Its patients are from many other sites, whose intercepts are summed out.
        variance = sum(_site_variance(parameters, group, placed) for group in trial.formula.groups)
        nodes, weights = special.roots_hermitenorm(_SITE_NODES)
        rest = (rest[:, None] + pt.sqrt(variance) * nodes).ravel()
        shares = np.outer(shares, weights / weights.sum()).ravel()
    return intercept + (_within_reason(rest, shares) if len(shares) > 1 else rest), shares


def _site_variance(parameters: Parameters, group: str, placed: Placed) -> Graph:
    sd = parameters.site_sd(group, placed.study)
    if not (placed.arm and parameters.has_slopes(group)):
        return pt.sqr(sd)
    spread = parameters.effect_spread(group, placed.study)
    of_effect, correlation = (each.ravel()[placed.arm - 1] for each in spread)
    return pt.sqr(sd) + 2 * correlation * sd * of_effect + pt.sqr(of_effect)


def _within_reason(eta: Graph, shares: Array) -> Graph:
    """Hold the predictors' sd below `_WIDEST`, far beyond which only a vague prior takes it."""
    mean = pt.dot(shares, eta)
    excess = pt.dot(shares, pt.sqr(eta - mean)) / _WIDEST**2
    return mean + (eta - mean) * (1 + excess**6) ** (-1 / 12)


def predictor(parameters: Parameters, study: int, covariates: Covariates) -> Graph:
    """Without the offset."""
    products = [(v, parameters.coefficient(key, study)) for key, v in covariates.terms.items()]
    looked_up = []
    for sites, places in covariates.sites:
        if places.ndim == 2:
            products.append((places, pt.mul(1.0, sites.vector, *sites.scales)))
        else:
            # A row of some other set of sites has the position -1.
            chosen = sites.vector[places.clip(min=0)]
            is_here = (places >= 0).astype(float)
            looked_up.append(pt.mul(chosen, is_here, *sites.scales))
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
