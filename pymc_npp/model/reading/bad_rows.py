"""Explain a log density that is not finite anywhere."""

import itertools
from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot, Sum

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.evaluator import Evaluator
from pymc_npp.model.graphs.tools import gradient_of, stabilized, summed
from pymc_npp.model.reading.density import jittered
from pymc_npp.model.reading.history import History
from pymc_npp.model.reading.observed import data_name, observation
from pymc_npp.model.reading.space import Space
from pymc_npp.model.reading.variables import needed_parameters

_NEAR_POINTS = 24  # of those tried, the first are within a unit of the start


def require_possible_rows(history: History, anywhere: bool = False) -> None:
    """Raise if some historical rows have no finite log likelihood or gradient at any point tried.

    With `anywhere`, a gradient that is NaN at some ordinary point is enough.
    """
    model = history.model
    historical = [(piece.observation.name, piece.fixed, piece.rows) for piece in history.pieces]
    if not any(own := _faults(model, historical, anywhere)):
        return
    # Whatever ails these rows is likely to ail current ones too, so name them all at once.
    names = [piece.observation.name for piece in history.pieces]
    names += [data_name(model, rv) for rv in model.observed_RVs]
    everything = [observation(model, name) for name in dict.fromkeys(names)]
    found = _faults(model, [(each.name, each.logp, each.rows) for each in everything], anywhere)
    impossible, broken = found if any(found) else own
    causes = [
        f"The log likelihood is not finite for {'; '.join(impossible)} (counted from 0), at every "
        "parameter value tried. Drop or correct data that the distribution rules out, such as an "
        "event at time 0, or give an initval at which they are possible.",
        f"The log likelihood is finite, but PyMC's gradient of it is NaN, for {'; '.join(broken)} "
        "(counted from 0). That happens at a time of 0. A patient censored at 0 adds nothing, and "
        "can be left out. For an interval that starts at 0, write logcdf(hi) alone, in a term of "
        "its own, in place of logdiffexp(logcdf(hi), logcdf(lo)).",
    ]
    raise ValueError(" ".join(itertools.compress(causes, (impossible, broken))))


def _faults(
    model: Model, terms: list[tuple[str, Graph, Array | None]], anywhere: bool
) -> tuple[list[str], list[str]]:
    """Name the rows that are impossible, and those that are possible but have no gradient."""
    graphs = [graph for _, graph, _ in terms]
    parameters = needed_parameters(model, graphs)
    if not parameters or not all(rv.dtype.startswith("float") for rv in parameters):
        return [], []
    space = Space(model, parameters)
    points = jittered(space.start, np.random.default_rng(0), each=8)
    points = np.vstack([points[:_NEAR_POINTS] - space.start, points] if anywhere else [points])
    found: tuple[list[str], list[str]] = [], []
    for (name, _, rows), graph in zip(terms, space.express(graphs), strict=True):
        check, flags = _row_check(space, graph), []
        for point in points:
            flags.append(check(point))
            if not anywhere and not np.any(flags, axis=1).all(axis=0).any():
                break
        values, slopes = np.swapaxes(flags, 0, 1)
        impossible, broken = values.all(axis=0), (values | slopes).all(axis=0)
        broken |= anywhere & (slopes & ~values)[: 2 * _NEAR_POINTS].any(axis=0)
        for texts, marked in zip(found, (impossible, broken & ~impossible), strict=True):
            if marked.any():
                where = "" if rows is None else f" in rows {listed(np.unique(rows[marked]), 20)}"
                texts.append(f"{name!r}{where}")
    return found


def _row_check(space: Space, logp: Graph) -> Callable[[Array], Array]:
    """Make a function that flags the rows whose logp is not finite, and then their gradient."""
    stable = stabilized([logp])
    try:
        [gradient] = stabilized([gradient_of(summed, [stable, [logp]], space.x)])
    except ValueError:
        gradient = pt.zeros(())
    # A row's share is last seen on its way into a sum or a product over the rows.
    nodes = [variable.owner for variable in ancestors([gradient]) if variable.owner]
    shares = [value for node in nodes if isinstance(node.op, Sum | Dot) for value in node.inputs]
    evaluate = Evaluator(space.x, [], [*stable, gradient, *shares])

    def check(point: Array) -> Array:
        values, slope, *parts = evaluate.one(point)
        if np.ndim(values) == 0:
            return np.array([~np.isfinite(values), ~np.isfinite(slope).all()])
        suspects = [] if np.isfinite(slope).all() else parts
        by_row = [each for each in suspects if np.shape(each)[:1] == values.shape[:1]]
        bad = [~np.isfinite(each.reshape(len(each), -1)).all(axis=1) for each in [values, *by_row]]
        return np.array([bad[0], np.any([False & bad[0], *bad[1:]], axis=0)])

    return check
