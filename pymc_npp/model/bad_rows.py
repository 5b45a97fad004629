"""Explain a log density that is not finite anywhere."""

import numpy as np

from pymc_npp.common import Array, listed
from pymc_npp.model.density import jittered
from pymc_npp.model.graphs import Graph, Model, interpret, needed_parameters, stabilized
from pymc_npp.model.history import History
from pymc_npp.model.observed import data_name, observation
from pymc_npp.model.space import Space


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
        f"The log likelihood is not finite for {'; '.join(found or _impossible(model, historical))}"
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
    evaluate = interpret([space.x], stabilized(space.express(graphs)))
    never: list[Array] = [np.array(True)] * len(terms)
    for point in jittered(space.start, np.random.default_rng(0), each=8):
        for index, values in enumerate(evaluate(point)):
            finite = np.isfinite(values).all(axis=tuple(range(1, np.ndim(values))))
            never[index] = never[index] & ~finite
        if not any(flags.any() for flags in never):
            break
    return [
        f"{name!r}" if rows is None else f"{name!r} in rows {listed(np.unique(rows[flags]), 20)}"
        for (name, _, rows), flags in zip(terms, never, strict=True)
        if flags.any()
    ]
