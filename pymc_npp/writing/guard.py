"""Refuse a `pm.set_data` that would leave a fitted C(a0) stale."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_npp.backend.graphs import Graph
from pymc_npp.common import Array
from pymc_npp.writing.staleness import Probe, agree


@dataclass(frozen=True, eq=False)
class _Guard:
    probe: Probe
    points: Array
    position: int
    is_length: bool

    def allows(self, value: Array) -> bool:
        old = self.probe.data[self.position]
        if np.array_equal(value, old):
            return True
        # A length is set before the data that go with it, so it must not be let through.
        if self.is_length or np.shape(value) != np.shape(old):
            return False
        data = [*self.probe.data]
        data[self.position] = value
        try:
            changed = self.probe.values(self.points, data)
        except IndexError:
            return False
        return bool(agree(changed, self.probe.values(self.points)).all())


class GuardedData(TensorSharedVariable):
    """Data that may change only in ways that the history and its prior do not see.

    PyMC's model transforms keep a variable's class and tag, so the guard follows it.
    """

    def set_value(self, new_value: Any, borrow: bool = False) -> None:
        if not all(guard.allows(np.asarray(new_value)) for guard in self.tag.npp_guards):
            raise ValueError(
                f"This change to {self.name!r} alters the historical data or their prior, or the "
                "number of rows stacked with them, so the fitted C(a0) would be wrong. Change it "
                "in the original model and borrow again. To predict at new data, give the "
                "original model to pm.sample_posterior_predictive."
            )
        super().set_value(new_value, borrow=borrow)


def guard_data(
    probe: Probe, points: Array, variables: dict[Graph, Graph], lengths: list[Graph]
) -> None:
    """Guard what stands, by `variables`, for each of the data that the probe reads."""
    for position, original in enumerate(probe.shared):
        variable = variables.get(original)
        if isinstance(variable, TensorSharedVariable):
            guard = _Guard(probe, points, position, original in lengths)
            variable.tag.npp_guards = (*getattr(variable.tag, "npp_guards", ()), guard)
            variable.__class__ = GuardedData
