"""Hand a trial's data to another model, wherever the names match."""

from collections.abc import Collection, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import graph_inputs

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.design.data.flow import DataFlow
from pymc_npp.design.data.simulation import Supplied, checked_data
from pymc_npp.design.plan.intake import axes_of
from pymc_npp.design.plan.looks import Seen, current_parts, everything
from pymc_npp.model.graphs.dependence import moved_from
from pymc_npp.model.graphs.running import interpret, value_of
from pymc_npp.model.graphs.tools import reached, shared_inputs
from pymc_npp.model.reading.observed import Observation
from pymc_npp.model.reading.patients import scale_of
from pymc_npp.model.reading.power_model import Borrowing

_FEWEST_IN_A_COPY = 3  # fewer values may be equal by chance


class Handover:
    """From the data of the design's model to those of another. It can be pickled."""

    def __init__(self, own: DataFlow, other: DataFlow) -> None:
        self._checks = [Supplied(other, slot) for slot in other.supplied]
        values = [_handed(own, other, slot.name) for slot in other.supplied]
        self._values = interpret(own.inputs, values)

    def __call__(self, data: Sequence[Array]) -> list[Array]:
        handed = [np.asarray(each) for each in self._values(*data)]
        values, masks = checked_data(self._checks, handed)
        return values + masks


def compared_flow(own: DataFlow, other: Borrowing, reported: Sequence[Graph]) -> DataFlow:
    """What the other model takes from a trial. The rest of its data stay as they are."""
    theirs = current_parts(other)
    shared = {name: found for name, found in theirs.items() if name in own.terms}
    if not shared:
        raise ValueError(
            f"It has none of the trial's data, {listed(own.terms)}. Give them the same names."
        )
    _require_same_shapes(own, shared)
    history = [term.potential.name for term in own.borrowing.terms]
    unused = own.terms.keys() - shared.keys()
    kept = theirs.keys() - shared.keys()
    strange = sorted(kept - set(history))
    if unused and strange:
        warn_accuracy(
            f"A compared model has no {listed(sorted(unused))}, and keeps its own data for "
            f"{listed(strange)} in every trial. If these are the same, give them one name.",
            UserWarning,
        )
    graphs = [*reported, *(found.logp for found in shared.values())]
    read = {v.name: v for v in reached(graphs, [*other.model.data_vars, *other.model.free_RVs])}
    changing = {slot.name: slot for slot in own.supplied if slot.outcome is None}
    data = [name for name in changing if name in read and read[name] in other.model.data_vars]
    for name, found in shared.items():
        _require_same_scale(name, own.borrowing, found, changing.keys())
    for name in changing.keys() - set(data):
        _require_no_copy(name, changing[name].placeholder, graphs, other)
    outcomes = []
    for name, found in shared.items():
        if found.data is None or own.terms[name].data is None:
            continue
        # An outcome is handed over itself, unless it is a formula of the data that are.
        home = moved_from(found.data)
        roots = {root.name for root in reached([found.data], other.model.data_vars)}
        if home is not None or not roots <= set(data):
            outcomes.append(name)
            data = [each for each in data if read[each] is not home]
    masked = [slot.name for slot in own.slots if slot.present is not None]
    flow = DataFlow(other, [*data, *outcomes], reported, masked, kept)
    for name in shared:
        is_drawn = name in [slot.name for slot in flow.drawn]
        if is_drawn or not reached([flow.terms[name].logp], flow.inputs):
            raise ValueError(
                f"Its {name!r} cannot take the trial's data. Hold them in pm.Data with the names "
                "that simulate returns."
            )
    return flow


def compared_looks(seen: Sequence[Seen], other: DataFlow) -> list[Seen]:
    """The data that a model keeps are there from the start."""
    whole = everything(other.borrowing)
    kept = {name: entries for name, entries in whole.items() if name not in seen[-1]}
    return [kept | {name: at for name, at in each.items() if name in whole} for each in seen]


def _require_same_shapes(own: DataFlow, shared: dict[str, Observation]) -> None:
    for name, theirs in shared.items():
        ours = own.terms[name]
        if ours.data is not None and theirs.data is not None:
            their_shape, our_shape = value_of(theirs.data).shape, value_of(ours.data).shape
        else:
            their_shape, our_shape = (theirs.row_count,), (ours.row_count,)
        if their_shape != our_shape:
            raise ValueError(
                f"Its {name!r} has shape {their_shape}, but the trial's has shape {our_shape}. "
                "Give them one shape, and any history a variable of its own."
            )
        if not np.array_equal(np.asarray(ours.rows), np.asarray(theirs.rows)):
            raise ValueError(
                f"Its {name!r} has other rows, or other missing values, than the trial's. Make "
                "them agree."
            )


def _require_same_scale(
    name: str, own: Borrowing, theirs: Observation, changing: Collection[str]
) -> None:
    """A count means nothing without its total, nor a time without the limits that censor it."""

    def changing_in(graph: Graph) -> set[str]:
        return {v.name for v in shared_inputs([graph])} & set(changing)

    ours = scale_of(current_parts(own)[name])
    for what, graph in scale_of(theirs).items():
        if what not in ours:
            continue
        is_same = changing_in(graph) == changing_in(ours[what])
        if is_same and not changing_in(graph):
            is_same = bool(np.all(value_of(graph) == value_of(ours[what])))
        if not is_same:
            raise ValueError(
                f"Its {name!r} has other {what} than the trial's, so it would misread the "
                "outcomes. Give it the same, in the same pm.Data if simulate changes them."
            )


def _require_no_copy(name: str, values: Array, graphs: Sequence[Graph], other: Borrowing) -> None:
    """A fixed copy of a covariate would go stale as soon as `simulate` drew a new one."""
    if values.size < _FEWEST_IN_A_COPY or not np.ptp(values):
        return
    for leaf in graph_inputs(graphs, blockers=other.model.free_RVs):
        if hasattr(leaf.type, "shape") and leaf.owner is None:
            held = value_of(leaf).squeeze()
            is_outcome = any(reached([f.data], [leaf]) for f in other.observations)
            if not is_outcome and np.array_equal(held, values.squeeze()):
                raise ValueError(
                    f"It holds a fixed copy of {name!r}, which simulate changes. Write it as "
                    f"pm.Data({name!r}, ...)."
                )


def _handed(own: DataFlow, other: DataFlow, name: str) -> Graph:
    """The value that the other model takes under a name, in terms of the trial's inputs."""
    slot = next((slot for slot in own.slots if slot.name == name), None)
    value = own.express([own.terms[name].data])[0] if slot is None else slot.input
    if slot is not None and slot.present is not None:
        present = pt.shape_padright(slot.present, value.ndim - slot.present.ndim)
        value = pt.switch(present, value, np.nan)
    shape = next(each.placeholder.shape for each in other.supplied if each.name == name)
    if slot is not None and slot.placeholder.shape != shape:
        raise ValueError(
            f"Its {name!r} has shape {shape}, but the trial's has shape {slot.placeholder.shape}. "
            "Give them one shape."
        )
    axes = zip(axes_of(own.model, name, shape), axes_of(other.model, name, shape), strict=True)
    for position, (ours, theirs) in enumerate(axes):
        our_labels, their_labels = list(ours.labels or ()), list(theirs.labels or ())
        if our_labels != their_labels and set(our_labels) == set(their_labels):
            raise ValueError(
                f"Axis {position} of its {name!r} has the labels {listed(their_labels)}, but the "
                f"trial's has {listed(our_labels)}. Put them in one order."
            )
    return value
