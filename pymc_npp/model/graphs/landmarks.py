"""Let a log density carry the places of its modes, into every copy of its model.

A search from random starts can miss a narrow mode, and then shows no sign of it.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_npp.basics.types import Array, Graph

Landmark = Mapping[str, Array]  # the values of some parameters, by name


def with_landmarks(graph: Graph, landmarks: Sequence[Landmark]) -> Graph:
    zero = pt.constant(np.float64(0))
    zero.tag.npp_landmarks = tuple(landmarks)
    return graph + zero


def landmarks_in(graphs: Sequence[Graph]) -> list[Landmark]:
    return [each for v in ancestors(list(graphs)) for each in getattr(v.tag, "npp_landmarks", ())]
