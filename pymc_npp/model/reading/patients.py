"""Count the patients behind a variable, only where its rows surely are patients."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.marginal import MarginalRV
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.subset import RowsRV, is_lookup
from pymc_npp.model.graphs.tools import is_rng, reached, shared_inputs
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.observed import Observation, shape_of
from pymc_npp.model.reading.priors import display_name, family
from pymc_npp.model.reading.space import at_start
from pymc_npp.model.reading.variables import needed_parameters

# In these families, the first parameter is the number of patients.
_TOTALS = ("Binomial", "BetaBinomial", "Multinomial", "DirichletMultinomial")
# In these, a row is one outcome. Counts of events are absent: their exposure could be anyone's.
_SINGLE = ("Bernoulli", "Categorical", "Exponential", "WeibullBeta")
# In these, a row is an outcome or a published summary. The input at this position, which sets the
# spread, tells which.
_SPREAD = dict.fromkeys(["Normal", "StudentT", "LogNormal", "Logistic", "Laplace"], -1)
_SPREAD |= {"Gamma": -2, "MvNormal": -1, "MvStudentT": -1}
# More rows than this that share one known standard error are patients, and not studies.
_MOST_EQUAL_STUDIES = 20
# An effect with more levels than this could belong to patients who have several rows.
_MOST_ARMS = 8


def _outermost(dist: Graph) -> Graph:
    """The distribution as the user wrote it, before any rows were taken from it."""
    return _outermost(dist.owner.inputs[0]) if isinstance(dist.owner.op, RowsRV) else dist


def _plain(dist: Graph) -> tuple[Graph, Array | None]:
    """Look through wrappers. Also returns the rows of the result that they keep."""
    rows = None
    while isinstance(dist.owner.op, RowsRV | MarginalRV) or family(dist) == "Censored":
        if isinstance(dist.owner.op, RowsRV):
            taken = value_of(dist.owner.inputs[1])
            rows = taken if rows is None else taken[rows]
        dist = dist.owner.inputs[0]
    return dist, rows


def _at_rows(parameter: Graph, rows: Array | None) -> Graph:
    is_same_for_all = all(parameter.type.broadcastable)
    return parameter if rows is None or is_same_for_all else parameter[rows]


def is_grouped(found: Observation) -> bool:
    """Whether each entry counts its own patients, as the arms of a trial do."""
    return found.dist is not None and family(_plain(found.dist)[0]) in _TOTALS


def scale_of(found: Observation) -> dict[str, Graph]:
    """The totals and limits of censoring of each current row, where the data alone fix them."""
    if found.dist is None:
        return {}
    outer = _outermost(found.dist)
    plain, rows = _plain(found.dist)
    parts = {"totals": plain.owner.inputs[2]} if is_grouped(found) else {}
    if family(outer) == "Censored":
        parts |= zip(("lower limits", "upper limits"), outer.owner.inputs[1:3], strict=True)
    return {
        what: _at_rows(graph, rows)
        for what, graph in parts.items()
        if not any(map(is_rng, shared_inputs([graph])))
    }


def patients_by_entry(model: Model, found: Observation, peers: int = 0) -> Graph | None:
    """A graph with the shape of `found.logp`, which follows any pm.Data; None if unknown.

    `peers` counts the rows of other variables that share its outcome.
    """
    stated = dict(annotations_of(model).counts).get(found.name)
    if stated is not None:
        return _stated_patients(found, stated)
    if found.name in annotations_of(model).patients and found.rows is not None:
        return pt.ones(len(found.rows))
    if found.dist is None or found.data is None or found.logp.ndim > 1:
        return None
    dist, rows = _plain(found.dist)
    ones = pt.ones(found.data.shape[: found.logp.ndim])
    if family(dist) in _TOTALS:
        sizes = dist.owner.inputs[2]
        if needed_parameters(model, [sizes]) or reached([sizes], model.observed_RVs):
            return None
        each = ones * _at_rows(sizes, rows)
    elif _rows_are_patients(model, dist, peers):
        each = ones
    else:
        return None
    has_gaps = found.dist_rows is not None and len(found.dist_rows) < len(value_of(found.data))
    return each[found.dist_rows] if has_gaps else each


def _stated_patients(found: Observation, stated: Array) -> Graph:
    if stated.shape not in ((), (found.row_count,)):
        raise ValueError(
            f"{found.name!r} has {found.row_count} rows, but annotate gave the patients of "
            f"{stated.size}. Give one number, or one for each row."
        )
    by_row = np.broadcast_to(stated, found.row_count)
    return pt.constant(by_row[0 if found.rows is None else found.rows], dtype="float64")


def has_own_patients(model: Model, found: Observation) -> bool:
    """Whether its patients may be added to those of other variables."""
    return is_grouped(found) or found.name in dict(annotations_of(model).counts)


def count_patients(
    model: Model, found: Observation, entries: Array, weights: Array | None
) -> Graph:
    """The weighted count behind some entries, or NaN."""
    each = patients_by_entry(model, found)
    if each is None:
        return pt.constant(np.nan, dtype="float64")
    return replace(found, logp=each).select(entries, weights).sum()


def _rows_are_patients(model: Model, dist: Graph, peers: int) -> bool:
    name = family(dist)
    shape = shape_of(model, dist)
    support = 1 if name.startswith("Mv") else 0
    count = int(np.prod(shape[: len(shape) - support]))
    if _may_repeat_patients(model, dist) or (count == 1 and name != "Bernoulli"):
        return False
    if name not in _SPREAD:
        return name in _SINGLE
    spread = dist.owner.inputs[_SPREAD[name]]
    # At the start all groups have one sd, so rows differ only by standard errors or sizes.
    values = value_of(at_start(model, [spread])[0])
    values = values.reshape(-1, shape[-1] ** 2 if support else 1)
    is_no_summary = needed_parameters(model, [spread]) or count + peers > _MOST_EQUAL_STUDIES
    return bool(np.allclose(values, values[0]) and is_no_summary)


def _may_repeat_patients(model: Model, dist: Graph) -> bool:
    """Whether rows share the levels of an effect that has too many levels to be the arms."""
    for variable in ancestors(dist.owner.inputs, blockers=model.basic_RVs):
        if variable.owner is None or variable in model.basic_RVs:
            continue
        table, *indices = variable.owner.inputs or [None]
        if is_lookup(variable.owner.op, indices) and needed_parameters(model, [table]):
            levels = value_of(at_start(model, indices)[0])
            if _MOST_ARMS < len(np.unique(levels)) < len(levels):
                return True
    return False


def likelihood_name(found: Observation) -> str:
    if found.dist is None:
        return "Potential"
    name = display_name(_plain(found.dist)[0].owner.op)
    is_censored = family(_outermost(found.dist)) == "Censored"
    return f"censored {name}" if is_censored else name


def share_an_outcome(model: Model, observations: Sequence[Observation]) -> bool:
    """Whether these variables have one family and one sd, and so are arms or stages of a trial."""
    dists = [_plain(found.dist)[0] for found in observations if found.dist is not None]
    names = {family(dist) for dist in dists}
    if len(dists) < len(observations) or len(names) != 1 or not names <= set(_SPREAD):
        return False
    spreads = [dist.owner.inputs[_SPREAD[family(dist)]] for dist in dists]
    values = np.concatenate([value_of(each).ravel()[:1] for each in at_start(model, spreads)])
    parents = {tuple(needed_parameters(model, [spread])) for spread in spreads}
    # Two outcomes of the same patients could have equal known sds, but would share no parameter.
    common = set.intersection(*(set(needed_parameters(model, [f.logp])) for f in observations))
    return len(parents) == 1 and bool(common) and bool(np.allclose(values, values[0]))
