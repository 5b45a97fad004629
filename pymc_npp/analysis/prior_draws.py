"""Draws from the power prior itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_npp.analysis.study import Study, studying
from pymc_npp.backend.forward import Forward
from pymc_npp.backend.graphs import Graph
from pymc_npp.common import Array, Seed, listed, whole_number
from pymc_npp.process import public_call
from pymc_npp.reading.history import Roles
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.variables import Model
from pymc_npp.reweight.engine import DEFAULT_MAX_DRAWS
from pymc_npp.writing.matching import checked_borrowing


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
    name : str, optional
        Which a0, if the model has several.
    potentials : dict, optional
        ``"prior"`` or ``"current"`` for Potentials that have no role yet.
    max_draws : int
        The budget of weighted draws behind the answer.
    random_seed : int or Generator, optional
    progressbar : bool

    Returns
    -------
    InferenceData or DataTree
        With the groups ``prior`` and, if there are current data, ``prior_predictive``.
    """
    whole_number("draws", draws, minimum=1)
    borrowing = checked_borrowing(model, name, potentials)
    root = borrowing.model
    helpers = borrowing.discount_variables[1:]
    variables = [v for v in [*root.basic_RVs, *root.deterministics] if v not in helpers]
    with studying(
        borrowing, [], "Sampling the prior", max_draws, random_seed, progressbar
    ) as study:
        values = draw_prior(study, variables, draws)
    named = {variable.name: value for variable, value in zip(variables, values, strict=True)}
    return pm.to_inference_data(prior=named, model=root)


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


def draw_prior(study: Study, graphs: Sequence[Graph], count: int, repeats: int = 1) -> list[Array]:
    """Draw a0 from its prior, the core parameters given a0, and all else forward from those.

    The values of a0 go round `repeats` times, which is quicker.
    """
    borrowing, rng = study.borrowing, study.rng
    require_proper_prior(borrowing, "there is nothing to draw from")
    core, target = study.prior_family
    if borrowing.a0 is None:
        given, given_values = [], []
        a0 = np.tile(borrowing.fixed, (count, 1))
        lower = upper = borrowing.fixed
    else:
        if borrowing.mixture:
            nodes = study.a0_prior
            drawn = rng.choice(nodes.values, count // repeats, p=nodes.weights)
            drawn = drawn if borrowing.labels else drawn[:, 0]
        else:
            forward = Forward([], [borrowing.a0])
            drawn = np.array([forward.draw([], rng)[0] for _ in range(count // repeats)])
        given, given_values = [borrowing.a0], [np.concatenate([drawn] * repeats)]
        a0 = given_values[0].reshape(count, -1)
        lower, upper = np.maximum(a0.min(axis=0), study.a0_min), np.ones(study.sources)

    explorer = study.explore(target, lower, upper, max(count, 1000) * (1 if given else 8))
    ranked = a0[np.argsort(a0.sum(axis=1))]
    draws = explorer.cover(
        ranked[np.linspace(0, count - 1, 30 * min(study.sources, 4)).astype(int)]
    )
    distinct, which = np.unique(a0, axis=0, return_inverse=True)
    picked = np.empty(count, dtype=int)
    levels = rng.random(count)

    def pick(rows: slice, log_c: Array, weights: Array) -> None:
        for index, cumulative in enumerate(np.cumsum(weights, axis=1), start=rows.start):
            members = np.flatnonzero(which.ravel() == index)
            picked[members] = np.searchsorted(cumulative, levels[members] * cumulative[-1])

    draws.by_block(distinct, pick)
    given_values += core.space.evaluator(core.parameters)(draws.points[picked])
    forward = Forward([*given, *core.parameters], graphs)
    results = [forward.draw(values, rng) for values in zip(*given_values, strict=True)]
    return [np.array(column) for column in zip(*results, strict=True)]
