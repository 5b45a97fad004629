"""Put the history back into a model's copy, raised to the power a0."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable

from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.tools import frozen, is_rng, shared_inputs
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.discount import Discount
from pymc_npp.model.reading.history import History, Piece
from pymc_npp.model.reading.markers import PowerTerm
from pymc_npp.model.reading.patients import count_patients
from pymc_npp.model.writing.guard import (
    KeepsNormalizer,
    guard_normalizer,
    guard_rows,
    guard_values,
    guards_by_name,
)
from pymc_npp.model.writing.held import holding
from pymc_npp.model.writing.rebuild import ModelCopy, copy_without_history, unused_name
from pymc_npp.model.writing.staleness import Probe
from pymc_npp.model.writing.terms import power_term, term_info


def with_power_prior(
    history: History, discount: Discount, group: str, fitted: tuple[Probe, Array] | None
) -> Model:
    """Copy a model, discount its history, and guard its data. Every borrowing model is made here.

    `fitted` is what `verify` returned, if there is a C(a0): the history and its prior are then held
    at their present values.
    """
    old = history.model
    prior = None if fitted is None else history.power_prior(live=True)
    copy = copy_without_history(history, prior)
    write = partial(discount.write, copy.model, group)
    held = {} if fitted is None else guards_by_name(old, *fitted)
    add_history(copy, history, write, group, live=fitted is None, discount=discount, held=held)
    copy.model.npp_annotations = annotations_of(old)
    if discount.is_from_data:
        guard_values(copy.model.data_vars)
    if fitted is not None:
        guard_normalizer(*fitted, copy.memo, old.dim_lengths.values())
    _guard_marked_rows(copy, history)
    return copy.model


def _guard_marked_rows(copy: ModelCopy, history: History) -> None:
    """Hold the data to their shapes, where rows are marked or weighted by their position."""
    old = history.model
    by_position = []
    for piece in history.pieces:
        found = piece.observation
        is_plain = piece.weights is None and len(piece.entries) >= found.row_count
        if found.rows is not None and not is_plain:
            by_position += [found.logp, found.variables[0]]
    hidden = [rv for rv in old.free_RVs if rv not in by_position]
    data = [v for v in shared_inputs(by_position, hidden) if not is_rng(v) and v in copy.memo]
    dims = [dim for v in data for dim in old.named_vars_to_dims.get(v.name, ())]
    data += [v for v in map(old.dim_lengths.get, dims) if isinstance(v, SharedVariable)]
    guard_rows(copy.carry(list(dict.fromkeys(data))), copy.model.dim_lengths.values())


def add_history(
    copy: ModelCopy,
    history: History,
    write: Callable[[Graph], tuple[Graph, Graph | None]],
    group: str,
    live: bool,
    discount: Discount | None = None,
    held: Mapping[str, KeepsNormalizer] | None = None,
) -> None:
    """Add a Potential for each piece of history, with the a0 of `Discount.write`.

    If `live`, the terms follow any pm.Data. Otherwise they keep its present values, and the first
    is tied to those in `held`.
    """
    stacked = [found for found in history.observations if len(history.current_entries(found))]
    potentials = [found.name for found in stacked if found.variables[0] in history.model.potentials]
    roles = tuple((history.potentials | dict.fromkeys(potentials, "current")).items())
    carried = []  # each piece's log likelihood and patients, in the new model
    for piece in history.pieces:
        count = count_patients(history.model, piece.observation, piece.entries, piece.weights)
        carried.append(copy.carry([piece.live, count] if live else [piece.fixed, *frozen([count])]))
    sums = [pt.zeros(())] * history.source_count
    for piece, (log_likelihood, _) in zip(history.pieces, carried, strict=True):
        sums[piece.source] += log_likelihood.sum()
    a0, total = write(pt.stack(sums))
    for piece, (log_likelihood, patients) in zip(history.pieces, carried, strict=True):
        found, source = piece.observation, piece.source
        label = history.labels[source] if history.labels else None
        info = term_info(
            history.model, found, piece.entries, piece.weights, group, source, label, roles
        )
        info = replace(info, discount=discount, is_summed=total is not None)
        if not live:
            info = replace(info, folded=piece.folded)
        if total is not None:
            # The first term holds the whole sum, and the others only mark their rows.
            zero = pt.zeros((), dtype=total.dtype)
            value = total if piece is history.pieces[0] else zero
            term = PowerTerm(info)(value, zero, log_likelihood, patients)
        else:
            entry = a0[source] if history.labels else a0
            term = power_term(copy.model, entry, log_likelihood, patients, info)
        if held and piece is history.pieces[0]:
            term = holding(term, copy.model, held)
        pm.Potential(_term_name(copy.model, history, piece), term, model=copy.model)


def _term_name(model: Model, history: History, piece: Piece) -> str:
    """The name of the piece's variable, unless current rows or other pieces have a claim to it."""
    name = piece.observation.name
    piece_count = sum(other.observation is piece.observation for other in history.pieces)
    if piece_count == 1 and name not in model.named_vars:
        return name
    suffix = f"_{piece.source}" if history.labels else ""
    return unused_name(model, f"{name}_historical{suffix}")


def source_dim(model: Model, name: str, labels: Sequence[Hashable]) -> str:
    """The dimension of a0's sources, which is added if it is new."""
    dim = f"{name}_source"
    if dim in model.coords and tuple(model.coords[dim]) == tuple(labels):
        return dim
    dim = unused_name(model, dim)
    model.add_coord(dim, labels)
    return dim
