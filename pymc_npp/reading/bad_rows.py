"""Explain a log density that is not finite anywhere."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot, Sum

from pymc_npp.backend.evaluator import Evaluator
from pymc_npp.backend.graphs import Graph, gradient_of, stabilized
from pymc_npp.common import Array, listed
from pymc_npp.reading.density import jittered
from pymc_npp.reading.history import History
from pymc_npp.reading.observed import data_name, observation
from pymc_npp.reading.space import Space
from pymc_npp.reading.variables import Model, needed_parameters


def require_possible_rows(history: History) -> None:
    """Raise if some historical rows have no finite log likelihood at any point tried."""
    model = history.model
    historical = [
        (
            piece.observation.name,
            piece.fixed,
            None if piece.observation.rows is None else piece.observation.rows[piece.entries],
        )
        for piece in history.pieces
    ]
    if not _impossible(model, historical):
        return
    # Whatever ails these rows is likely to ail current ones too, so name them all at once.
    names = [piece.observation.name for piece in history.pieces]
    names += [data_name(model, rv) for rv in model.observed_RVs]
    everything = [observation(model, name) for name in dict.fromkeys(names)]
    found = _impossible(model, [(each.name, each.logp, each.rows) for each in everything])
    raise ValueError(
        "The log likelihood or its gradient is not finite for "
        f"{'; '.join(found or _impossible(model, historical))}"
        " (counted from 0), at every parameter value tried. Drop or correct data that the "
        "distribution rules out, such as a survival time of 0, or give an initval at which they "
        "are possible."
    )


def _impossible(model: Model, terms: list[tuple[str, Graph, Array | None]]) -> list[str]:
    graphs = [graph for _, graph, _ in terms]
    parameters = needed_parameters(model, graphs)
    if not parameters or not all(rv.dtype.startswith("float") for rv in parameters):
        return []
    space = Space(model, parameters)
    checks = [_row_check(space, graph) for graph in space.express(graphs)]
    never: list[Array] = [np.array(True)] * len(terms)
    for point in jittered(space.start, np.random.default_rng(0), each=8):
        never = [flags & check(point) for flags, check in zip(never, checks, strict=True)]
        if not any(flags.any() for flags in never):
            break
    return [
        f"{name!r}" if rows is None else f"{name!r} in rows {listed(np.unique(rows[flags]), 20)}"
        for (name, _, rows), flags in zip(terms, never, strict=True)
        if flags.any()
    ]


def _row_check(space: Space, logp: Graph) -> Callable[[Array], Array]:
    """Make a function that flags the rows whose logp, or share of its gradient, is not finite."""
    stable = stabilized([logp])
    try:
        [gradient] = stabilized(
            [gradient_of(lambda terms: terms[0].sum(), [stable, [logp]], space.x)]
        )
    except ValueError:
        gradient = pt.zeros(())
    # A row's share is last seen on its way into a sum or a product over the rows.
    nodes = [variable.owner for variable in ancestors([gradient]) if variable.owner]
    shares = [value for node in nodes if isinstance(node.op, Sum | Dot) for value in node.inputs]
    evaluate = Evaluator(space.x, [], [*stable, gradient, *shares])

    def check(point: Array) -> Array:
        values, slope, *parts = evaluate.one(point)
        if np.ndim(values) == 0:
            return np.asarray(~np.isfinite(values))
        suspects = [values, *([] if np.isfinite(slope).all() else parts)]
        by_row = [each for each in suspects if np.shape(each)[:1] == values.shape[:1]]
        return np.asarray(
            np.any([~np.isfinite(e.reshape(len(e), -1)).all(axis=1) for e in by_row], axis=0)
        )

    return check
