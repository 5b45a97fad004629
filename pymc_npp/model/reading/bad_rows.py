"""Explain a log density that is not finite anywhere."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Dot, Sum

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.densities import gradient_of
from pymc_npp.model.graphs.evaluator import Evaluator
from pymc_npp.model.graphs.running import stabilized
from pymc_npp.model.graphs.tools import summed
from pymc_npp.model.reading.density import jittered
from pymc_npp.model.reading.history import History
from pymc_npp.model.reading.observed import data_name, observation
from pymc_npp.model.reading.space import Space
from pymc_npp.model.reading.variables import needed_parameters

_NEAR_POINTS = 24  # of those tried, the first are within a unit of the start
_MOST_ROWS_NAMED = 20


class _Faults(NamedTuple):
    """Each entry names a variable, and its rows if it has any."""

    impossible: list[str]
    without_gradient: list[str]  # although possible


def require_possible_rows(history: History, anywhere: bool = False) -> None:
    """Raise if some historical rows have no finite log likelihood or gradient at any point tried.

    With `anywhere`, a gradient that is NaN at some ordinary point is enough.
    """
    model = history.model
    historical = [(piece.observation.name, piece.fixed, piece.rows) for piece in history.pieces]
    own = _faults(model, historical, anywhere)
    if not any(own):
        return
    # Whatever ails these rows is likely to ail current ones too, so name them all at once.
    names = [piece.observation.name for piece in history.pieces]
    names += [data_name(model, rv) for rv in model.observed_RVs]
    everything = [observation(model, name) for name in dict.fromkeys(names)]
    found = _faults(model, [(each.name, each.logp, each.rows) for each in everything], anywhere)
    impossible, without_gradient = found if any(found) else own
    causes = []
    if impossible:
        causes.append(
            f"The log likelihood is not finite for {'; '.join(impossible)} (counted from 0), at "
            "every parameter value tried. Drop or correct data that the distribution rules out, "
            "such as an event at time 0, or give an initval at which they are possible."
        )
    if without_gradient:
        causes.append(
            "The log likelihood is finite, but PyMC's gradient of it is NaN, for "
            f"{'; '.join(without_gradient)} (counted from 0). That happens at a time of 0. A "
            "patient censored at 0 adds nothing, and can be left out. For an interval that starts "
            "at 0, write logcdf(hi) alone, in a term of its own, in place of "
            "logdiffexp(logcdf(hi), logcdf(lo))."
        )
    raise ValueError(" ".join(causes))


def _faults(model: Model, terms: list[tuple[str, Graph, Array | None]], anywhere: bool) -> _Faults:
    """Each term is a name, a log likelihood, and the user's row behind each of its entries."""
    faults = _Faults([], [])
    graphs = [graph for _, graph, _ in terms]
    parameters = needed_parameters(model, graphs)
    if not parameters or not all(rv.dtype.startswith("float") for rv in parameters):
        return faults
    space = Space(model, parameters)
    points = jittered(space.start, np.random.default_rng(0), each=8)
    if anywhere:
        near_zero = points[:_NEAR_POINTS] - space.start
        points = np.vstack([near_zero, points])
    for (name, _, rows), graph in zip(terms, space.express(graphs), strict=True):
        impossible, without_gradient = _bad_entries(_row_check(space, graph), points, anywhere)
        if impossible.any():
            faults.impossible.append(_named(name, rows, impossible))
        if without_gradient.any():
            faults.without_gradient.append(_named(name, rows, without_gradient))
    return faults


def _bad_entries(
    check: Callable[[Array], Array], points: Array, anywhere: bool
) -> tuple[Array, Array]:
    """Flag the entries that are impossible, and those that are possible but have no gradient."""
    flags = []  # (point, value or gradient, entry)
    for point in points:
        flags.append(check(point))
        always_failed = np.any(flags, axis=1).all(axis=0)
        if not anywhere and not always_failed.any():
            break
    bad_value, bad_gradient = np.swapaxes(flags, 0, 1)
    impossible = bad_value.all(axis=0)
    failed = (bad_value | bad_gradient).all(axis=0)
    if anywhere:
        ordinary = slice(2 * _NEAR_POINTS)  # the points near 0, and those near the start
        failed |= (bad_gradient & ~bad_value)[ordinary].any(axis=0)
    return impossible, failed & ~impossible


def _named(name: str, rows: Array | None, flags: Array) -> str:
    if rows is None:
        return repr(name)
    return f"{name!r} in rows {listed(np.unique(rows[flags]), _MOST_ROWS_NAMED)}"


def _not_finite_by_row(array: Array) -> Array:
    return np.asarray(~np.isfinite(array.reshape(len(array), -1)).all(axis=1))


def _row_check(space: Space, logp: Graph) -> Callable[[Array], Array]:
    """Make a function of a point. It flags the rows with no finite logp, and with no gradient."""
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
        bad_gradient = np.zeros(len(values), dtype=bool)
        if not np.isfinite(slope).all():
            for part in parts:
                if np.shape(part)[:1] == values.shape[:1]:
                    bad_gradient |= _not_finite_by_row(part)
        return np.array([_not_finite_by_row(values), bad_gradient])

    return check
