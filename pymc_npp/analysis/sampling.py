"""Draws from the power prior, and from the posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_npp.analysis.limits import read_draws, read_max_draws, require_room_for
from pymc_npp.analysis.quantity import DatasetLayout
from pymc_npp.analysis.study import Study, studying
from pymc_npp.analysis.weighted import Weighting
from pymc_npp.basics.arguments import listed
from pymc_npp.basics.convergence import as_inference_data, normalized, weight_ess
from pymc_npp.basics.findings import Finding
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.process import public_call
from pymc_npp.basics.resampling import systematic
from pymc_npp.basics.types import DEFAULT_MAX_DRAWS, Array, Graph, Model, Roles, Seed
from pymc_npp.model.graphs.running import Forward
from pymc_npp.model.graphs.tools import reached, substitute
from pymc_npp.model.reading.history import PowerPrior
from pymc_npp.model.reading.observed import is_joint_gap, shape_of
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.variables import observed_data
from pymc_npp.model.writing.matching import checked_borrowing
from pymc_npp.normalizer.reweight.draws import WeightedDraws
from pymc_npp.normalizer.target import Target

_POOL_PER_DRAW = 10  # the least budget of weighted draws for each one that is returned
_USUAL_DRAWS = 4000  # more draws than this need more nodes of a0


@public_call
def sample_prior(
    model: Model,
    draws: int = 1000,
    *,
    name: str | None = None,
    potentials: Roles | None = None,
    max_draws: int = DEFAULT_MAX_DRAWS,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Any:
    """Draw a0, the parameters and new data from the power prior, without the current data.

    PyMC's own `sample_prior_predictive` ignores the history.

    Parameters
    ----------
    model : pm.Model
        From `borrow`, or written with `power_likelihood`.
    draws : int
        Up to 1,000,000.
    name : str, optional
        Which a0, if the model has several.
    potentials : dict, optional
        ``"prior"`` or ``"current"`` for Potentials that have no role yet.
    max_draws : int
        The budget of weighted draws behind the answer, up to 10,000,000. Where draws are returned,
        it is raised to ten for each of them.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        With the groups ``prior`` and, if there are current data, ``prior_predictive``.
        ``.prior.attrs["pool_ess"]`` is the effective size of the pool that they were taken from.

    Examples
    --------
    >>> <borrowing>
    >>> npp.sample_prior(borrowing, 500).prior["p"].size
    500
    """
    draws = read_draws(draws)
    max_draws = _budget_for(draws, max_draws)
    borrowing = checked_borrowing(model, name, potentials)
    root = borrowing.model
    helpers = borrowing.discount_variables[1:]  # all but a0 itself
    variables = [v for v in [*root.basic_RVs, *root.deterministics] if v not in helpers]
    require_room_for(draws, _sizes(root, variables))
    with studying(borrowing, "Sampling the prior", max_draws, random_seed, progressbar) as study:
        study.raise_effort(max(1, draws / _USUAL_DRAWS))
        values, _, pool_ess = draw_prior(study, variables, draws)
        _check_worth(study, draws, pool_ess)
    named = {variable.name: value for variable, value in zip(variables, values, strict=True)}
    result = pm.to_inference_data(prior=named, model=root)
    result.prior.attrs["pool_ess"] = pool_ess
    return result


@public_call
def sample_posterior(
    model: Model,
    draws: int = 4000,
    *,
    name: str | None = None,
    potentials: Roles | None = None,
    max_draws: int = DEFAULT_MAX_DRAWS,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Any:
    """Draw from the posterior by the route of `report`, which crosses modes that NUTS may not.

    The arguments are those of `sample_prior`, and the model need not borrow. The draws are
    resampled from a weighted pool that is worth twice as many, so they form one chain, with no
    R-hat. The pool's own checks warn instead, as they do if it is worth fewer than `draws`.

    Returns
    -------
    InferenceData or DataTree
        With the group ``posterior``: the parameters, a0 and the Deterministics. Its
        ``attrs["pool_ess"]`` is the effective size of the pool, which ArviZ cannot see.

    Examples
    --------
    >>> <borrowing>
    >>> print(npp.sample_posterior(borrowing).posterior["p"].values.mean().round(2))
    0.12
    """
    draws = read_draws(draws)
    max_draws = _budget_for(draws, max_draws)
    borrowing = checked_borrowing(model, name, potentials, plain=True)
    root = borrowing.model
    helpers = borrowing.discount_variables[1:]  # all but a0 itself
    wanted = borrowing.core.parameters
    # Visits that were summed out of a joint outcome have no draws.
    gaps = [rv for rv in root.free_RVs if is_joint_gap(rv)]
    variables = [v for v in [*root.free_RVs, *root.deterministics] if not reached([v], gaps)]
    variables = [v for v in variables if v not in helpers]
    require_room_for(draws, _sizes(root, variables))
    with studying(borrowing, "Sampling", max_draws, random_seed, progressbar, wanted) as study:
        study.raise_effort(max(1, draws / _USUAL_DRAWS))
        values, pool_ess = draw_posterior(study, variables, draws, 2 * draws)
        _check_worth(study, draws, pool_ess)
    dataset = DatasetLayout(root, variables).dataset(values).assign_attrs(pool_ess=pool_ess)
    return as_inference_data(dataset.assign_coords(chain=[0], draw=np.arange(draws)))


def _budget_for(draws: int, max_draws: int) -> int:
    """Repeats of a few points would pass for independent draws, so the pool grows with them."""
    return max(read_max_draws(max_draws), _POOL_PER_DRAW * draws)


def _sizes(model: Model, variables: Sequence[Graph]) -> dict[str, int]:
    return {variable.name: int(np.prod(shape_of(model, variable))) for variable in variables}


def _check_worth(study: Study, draws: int, pool_ess: float) -> None:
    if pool_ess < draws:
        study.doubt(Finding.at("small pool", draws=draws, ess=pool_ess))


def unbounded_parameters(borrowing: Borrowing, borrows: bool | None = None) -> list[str]:
    """Name the flat parameters that no borrowed data bear on."""
    if borrows is None:
        borrows = borrowing.a0 is not None or bool(borrowing.fixed.any())
    bounded = borrowing.history.improper if borrows else []
    return [name for name in borrowing.core.improper if name not in bounded]


def require_proper_prior(borrowing: Borrowing, consequence: str) -> None:
    if improper := unbounded_parameters(borrowing):
        raise ValueError(
            f"The prior of {listed(improper)} is improper, and no borrowed data bound it, so "
            f"{consequence}. Give it a proper prior."
        )


def power_prior(
    study: Study, target: Target, least_ess: float
) -> tuple[WeightedDraws, Nodes, Weighting]:
    """A pool, and the nodes and weights of its mixture over the prior of a0."""
    nodes = study.a0_prior
    lower = np.maximum(nodes.typical(len(nodes.values)).min(axis=0), study.a0_min)
    explorer = study.explore("the prior", target, lower, nodes.values.max(axis=0), least_ess)
    draws = explorer.cover(nodes.typical(30 * min(study.sources, 4)))
    nodes = study.thinned(nodes, draws)
    log_c = draws.estimate(nodes.values).log_c
    return draws, nodes.tilted(-log_c), Weighting.over(draws, nodes, log_c)


def draw_prior(
    study: Study, graphs: Sequence[Graph], count: int
) -> tuple[list[Array], Weighting, float]:
    """Draw a0 and the core parameters from their pool, and all else forward from those.

    Also return the weighting of the draws, and the effective size of the pool.
    """
    require_proper_prior(study.borrowing, "there is nothing to draw from")
    core, target = study.prior_family
    least_ess = max(count, 1000) * (8 if study.borrowing.a0 is None else 1)
    pool, nodes, weighting = power_prior(study, target, least_ess)
    values, equal = _drawn(study, core, pool, nodes, weighting, graphs, count, {})
    return values, equal, weight_ess(weighting.weights)


def draw_posterior(
    study: Study, graphs: Sequence[Graph], count: int, least_ess: float
) -> tuple[list[Array], float]:
    """Return draws of each graph, and the effective size of the pool that they are from."""
    nodes = study.a0_posterior
    data = observed_data(study.borrowing.model)
    if study.borrowing.a0 is not None:
        # Each point brings its own likelihood, so the integral over points is divided out.
        nodes = nodes.tilted(-study.evidence[1].log_c(nodes.values))
    study.posterior.change_goal(least_ess=max(least_ess, study.posterior.goal.least_ess))
    pool, weighting = study.posterior_draws()
    values, _ = _drawn(study, study.full_prior, pool, nodes, weighting, graphs, count, data)
    return values, weight_ess(weighting.weights)


def _drawn(
    study: Study,
    prior: PowerPrior,
    pool: WeightedDraws,
    nodes: Nodes,
    weighting: Weighting,
    graphs: Sequence[Graph],
    count: int,
    data: dict[Graph, Graph],
) -> tuple[list[Array], Weighting]:
    """Pick points of the pool, then an a0 given each point, and draw all else forward from those.

    The weights of `nodes` are the prior of a0 divided by C, so that given a point whose historical
    log likelihoods are l, a node's chance is proportional to ``weight * exp(a0 @ l)``.
    """
    rng = study.rng
    a0 = study.borrowing.a0
    given = list(prior.parameters)
    picked = rng.permutation(systematic(weighting.weights, count, rng.random()))
    values = prior.space.evaluator(given)(pool.points[picked])
    if a0 is not None and reached(graphs, [a0]):
        at = []
        for log_likelihood in pool.log_likelihood[picked]:
            chances = normalized(nodes.log_weights + nodes.values @ log_likelihood)
            at.append(systematic(chances, 1, rng.random())[0])
        given.append(a0)
        values.append(nodes.values[at] if a0.ndim else nodes.values[at, 0])
    equal = Weighting(np.full(count, 1 / count), weighting.influence[picked])
    if set(graphs) <= set(given):
        return [values[given.index(graph)] for graph in graphs], equal
    forward = Forward(given, substitute(graphs, {each: each for each in given} | data))
    results = [forward.draw(each, rng) for each in zip(*values, strict=True)]
    return [np.array(column) for column in zip(*results, strict=True)], equal
