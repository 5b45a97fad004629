"""A model's variables, and the data that stand for the observed ones."""

from collections.abc import Sequence
from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_npp.basics.types import Graph, Model
from pymc_npp.model.graphs.tools import substitute


def require_model(model: Any) -> None:
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"Expected a pm.Model, not {type(model).__name__}. For a Bambi model, call "
            "model.build() and pass model.backend.model."
        )


def observed_data(model: Model) -> dict[Graph, Graph]:
    return {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}


def given_data(model: Model, graphs: Sequence[Graph]) -> list[Graph]:
    """Put their data in place of the observed variables that the graphs use."""
    return substitute(graphs, {rv: rv for rv in model.free_RVs} | observed_data(model))


def needed_parameters(model: Model, graphs: Sequence[Graph]) -> list[Graph]:
    """Return the free variables that the graphs use, with those that their priors use."""
    found = set(ancestors(list(graphs), blockers=model.observed_RVs))
    return [rv for rv in model.free_RVs if rv in found]
