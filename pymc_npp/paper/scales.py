"""The scales on which a0 can be sampled."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import special

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph


class Scale(NamedTuple):
    variable: str  # the name of what is sampled
    add_to_model: Callable[[], Graph]  # returns a0, uniform once the Jacobian is counted
    to_a0: Callable[[Array], Array]
    bounds: tuple[float, float]  # of that variable


def _identity() -> Graph:
    return pm.Uniform("a0", 0, 1)


def _log() -> Graph:
    # The density of log a0 is its Jacobian exp(log a0): that of minus an Exponential(1).
    log_a0 = pm.Deterministic("log_a0", -pm.Exponential("minus_log_a0", 1))
    return pm.Deterministic("a0", pm.math.exp(log_a0))


def _logit() -> Graph:
    # The density of logit a0 is its Jacobian a0 (1 - a0): the standard logistic.
    return pm.Deterministic("a0", pm.math.sigmoid(pm.Logistic("logit_a0", 0, 1)))


_SCALES = {
    "identity": Scale("a0", _identity, np.asarray, (0, 1)),
    "log": Scale("log_a0", _log, np.exp, (-np.inf, 0)),
    "logit": Scale("logit_a0", _logit, special.expit, (-np.inf, np.inf)),
}


def scale_named(name: str) -> Scale:
    if name not in _SCALES:
        raise ValueError(f"scale must be one of {listed(_SCALES)}, not {name!r}.")
    return _SCALES[name]
