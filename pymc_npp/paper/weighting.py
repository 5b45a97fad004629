"""The weight w(a0) that makes C easier to sample, with its tempering."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_npp.basics.arguments import number_between
from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.running import interpret, stabilized
from pymc_npp.normalizer.fitted import Normalizer

Weight = str | Callable[[Graph], Graph] | None


def check_weighting(weight: Weight, tau: float) -> None:
    number_between("tau", tau, 0, 1, "(]")
    if not (weight is None or callable(weight) or (isinstance(weight, str) and weight == "c1")):
        raise ValueError(f"weight must be 'c1' or a function of a0, not {weight!r}.")


@dataclass(frozen=True)
class SamplingWeight:
    """A known factor on the density of a0, which the fit of the mixture divides out.

        factor = w ** tau * pilot ** (tau - 1)

    The draws follow C times this exactly, which is ``(w C) ** tau`` as far as the pilot's C is
    right. Raising the joint density to tau instead would not temper the marginal of a0.
    """

    weight: Weight = None
    log_c1: float | None = None
    tau: float = 1.0
    pilot: Normalizer | None = None

    def __post_init__(self) -> None:
        check_weighting(self.weight, self.tau)
        if isinstance(self.weight, str) and self.log_c1 is None:
            raise ValueError("weight='c1' needs log C(1). Pass it as log_c1.")
        if self.tau < 1 and not (isinstance(self.pilot, Normalizer) and self.pilot.sources is None):
            raise ValueError("Tempered draws need the Normalizer that tempered them, as pilot.")
        if not np.isfinite(self.log_values(np.linspace(1e-9, 1 - 1e-9, 101))).all():
            raise ValueError("weight must be positive and finite for every a0 between 0 and 1.")

    def log_expression(self, a0: Graph) -> Graph:
        log_weight = pt.zeros_like(a0)
        if callable(self.weight):
            log_weight += pt.log(self.weight(a0))
        elif self.weight is not None:
            log_weight -= a0 * np.float64(self.log_c1)
        if self.tau < 1 and self.pilot is not None:
            return self.tau * log_weight + (self.tau - 1) * self.pilot.expression(a0)
        return log_weight

    def log_values(self, a0: Array) -> Array:
        vector = pt.dvector()
        function = interpret([vector], stabilized([self.log_expression(vector)]))
        return np.asarray(function(a0.ravel())[0]).reshape(a0.shape)
