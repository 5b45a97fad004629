"""The data that change from trial to trial."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_npp.backend.graphs import Graph, reached, substitute, value_of
from pymc_npp.common import Array, listed
from pymc_npp.reading.power_model import Borrowing


class TrialData:
    """The inputs that change from trial to trial: every current outcome, and `supplied` pm.Data."""

    def __init__(self, borrowing: Borrowing, supplied: Collection[str]) -> None:
        model = borrowing.model
        outcomes = {found.name: found for found in borrowing.observations}
        in_use = reached([borrowing.current], model.data_vars)
        mutable = {variable.name: variable for variable in in_use}
        if unknown := [name for name in supplied if name not in outcomes | mutable]:
            raise ValueError(
                f"simulate returned {listed(unknown)}, which is not current data. It can return: "
                f"{listed([*outcomes, *mutable])}. Covariates must be pm.Data to change."
            )
        self.supplied: dict[str, Graph] = {
            name: outcomes[name].data if name in outcomes else mutable[name] for name in supplied
        }
        given = list(self.supplied.values())
        if len(set(given)) < len(given):
            raise ValueError(
                "simulate returned both an outcome and the pm.Data behind it. Drop one."
            )
        self.simulated = [found for found in outcomes.values() if not reached([found.data], given)]
        self.inputs: list[Graph] = [*given, *(found.data for found in self.simulated)]
        self._outcomes = list(outcomes.values())
        self._shapes = [value_of(variable).shape for variable in given]
        if not self.inputs:
            raise ValueError(
                "The model has no current data to simulate. Give it an observed variable of the "
                "trial's size, or return the pm.Data of its Potential from simulate."
            )

    def outcome_graphs(self, cut_at: Sequence[Graph]) -> list[Graph]:
        """The outcomes that the model draws, given the supplied ones and the variables `cut_at`."""
        memo = {variable: variable for variable in cut_at}
        memo |= {found.dist: found.data for found in self._outcomes if found not in self.simulated}
        return substitute([found.dist for found in self.simulated], memo)

    def checked(self, returned: Any) -> list[Array]:
        if not isinstance(returned, Mapping) or set(returned) != set(self.supplied):
            raise ValueError(
                f"simulate must return a dict with {listed(self.supplied)} every time."
            )
        arrays = []
        for (name, variable), shape in zip(self.supplied.items(), self._shapes, strict=True):
            given = np.asarray(returned[name])
            if given.shape != shape:
                raise ValueError(
                    f"simulate returned {name!r} with shape {given.shape}, but the model's has "
                    f"shape {shape}. The model sets the trial's size."
                )
            with np.errstate(invalid="ignore"):
                arrays.append(np.array(given, dtype=variable.dtype, order="C"))
            is_same = np.array_equal(arrays[-1], given)
            if not (is_same or np.allclose(arrays[-1], given, rtol=1e-6, atol=0)):
                raise ValueError(
                    f"simulate returned {name!r} with values that are NaN or not {variable.dtype}."
                )
        return arrays
