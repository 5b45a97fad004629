"""Refuse a `pm.set_data` that a borrowing model could not follow."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.writing.staleness import Probe, agree


@dataclass(frozen=True, eq=False)
class KeepsNormalizer:
    """Allows a change that leaves the prior and the history the same at the probe's points."""

    probe: Probe
    points: Array
    position: int  # of the guarded variable, among the probe's data

    reason = "alters the historical data or their prior, so the fitted C(a0) would be wrong"

    def allows(self, value: Array) -> bool:
        old = self.probe.data[self.position]
        if np.array_equal(value, old):
            return True
        if np.shape(value) != np.shape(old):
            return False
        data = [*self.probe.data]
        data[self.position] = value
        try:
            changed = self.probe.values(self.points, data)
        except IndexError:
            return False
        return bool(agree(changed, self.probe.values(self.points)).all())


@dataclass(frozen=True, eq=False)
class _KeepsRows:
    """Allows a change that keeps the shape of some data, or the length of a dimension."""

    size: Array
    is_length: bool

    reason = (
        "alters the number of rows in a variable whose historical rows were marked by position, "
        "so new rows would not count, and any fitted C(a0) would be wrong"
    )

    def allows(self, value: Array) -> bool:
        return np.array_equal(value if self.is_length else value.shape, self.size)


@dataclass(frozen=True, eq=False)
class _KeepsValues:
    """Allows no change."""

    values: Array

    reason = "alters the data from which a0 was found"

    def allows(self, value: Array) -> bool:
        return np.array_equal(value, self.values)


class GuardedData(TensorSharedVariable):
    """A pm.Data that asks its guards before it changes.

    PyMC's model transforms keep a variable's class and tag, so the guards follow it.
    """

    def set_value(self, new_value: Any, borrow: bool = False) -> None:
        for guard in self.tag.npp_guards:
            if not guard.allows(np.asarray(new_value)):
                raise ValueError(
                    f"This change to {self.name!r} {guard.reason}. Change it in the original "
                    "model and borrow again, with the same normalizer if the history is the same. "
                    "To predict at new data, give the original model to "
                    "pm.sample_posterior_predictive."
                )
        super().set_value(new_value, borrow=borrow)


def _attach(variable: Graph, guard: KeepsNormalizer | _KeepsRows | _KeepsValues) -> None:
    if isinstance(variable, TensorSharedVariable):
        variable.tag.npp_guards = (*getattr(variable.tag, "npp_guards", ()), guard)
        variable.__class__ = GuardedData


def guard_rows(data: Iterable[Graph], lengths: Iterable[Graph]) -> None:
    """Hold data to their shapes. PyMC sets a dimension's length first, so that is held too."""
    lengths = list(lengths)
    for variable in data:
        value = variable.get_value()
        is_length = variable in lengths
        _attach(variable, _KeepsRows(np.array(value if is_length else value.shape), is_length))


def guard_values(data: Iterable[Graph]) -> None:
    for variable in data:
        _attach(variable, _KeepsValues(value_of(variable)))


def guard_normalizer(
    probe: Probe, points: Array, copies: Mapping[Graph, Graph], lengths: Iterable[Graph]
) -> None:
    """Guard each of the data that the probe reads. `copies` maps them to the new model's."""
    held = [copies[length] for length in lengths if length in probe.shared and length in copies]
    guard_rows(held, held)
    for position, original in enumerate(probe.shared):
        _attach(copies.get(original), KeepsNormalizer(probe, points, position))


def guards_by_name(model: Model, probe: Probe, points: Array) -> dict[str, KeepsNormalizer]:
    """For each of the model's pm.Data that the probe reads."""
    return {
        data.name: KeepsNormalizer(probe, points, position)
        for position, data in enumerate(probe.shared)
        if data in model.data_vars
    }


def frozen_readers(variable: Graph) -> list[tuple[list[Graph], list[Graph], Graph]]:
    """The prior and the history as they read a pm.Data, before C was fitted and fixed them."""
    guards = getattr(variable.tag, "npp_guards", ())
    fitted = [guard for guard in guards if isinstance(guard, KeepsNormalizer)]
    return [guard.probe.readers(guard.points[0], guard.position) for guard in fitted]
