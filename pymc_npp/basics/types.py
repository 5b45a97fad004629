"""The types that every place names, and two limits that they share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Graph = Any  # a PyTensor variable; the library's own types are too loose to help
Model = Any  # a pm.Model
Roles = Mapping[str, str]  # "prior" or "current", by the name of a Potential
Seed = int | np.random.Generator | None

DEFAULT_MAX_DRAWS = 500_000

# Stands in for a log likelihood of -inf, so that a0 = 0 times it is 0 and not NaN.
LOG_LIKELIHOOD_FLOOR = -1e15
