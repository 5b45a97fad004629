"""What a family is given to work out its estimands from, and what it gives back."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pytensor.tensor as pt

from pymc_npp.basics.types import Graph

Extras = dict[str, Any]  # a family's own parameters by name, as graphs or as arrays
Axis = tuple[str, Sequence[Any]]  # a name and its labels


class UnderArm(NamedTuple):
    """The current patients, if all had one arm."""

    eta: Graph  # without the offset
    offset: Graph
    extras: Extras
    shares: Graph  # of each patient in the whole trial, or with a column for each subgroup

    def mean(self, function: Callable[[Graph, Extras], Graph]) -> Graph:
        """`function` has the patients on its last axis."""
        return pt.dot(function(self.eta + self.offset, self.extras), self.shares)


class Arms(NamedTuple):
    """The current patients if all were controls, and if all had one treatment."""

    control: UnderArm
    treated: UnderArm
    difference: Graph  # the mean one of their predictors, in each of any periods
    is_constant: bool  # whether that is the same for every patient

    def means(self, function: Callable[[Graph, Extras], Graph]) -> tuple[Graph, Graph]:
        return self.control.mean(function), self.treated.mean(function)


class Estimand(NamedTuple):
    graph: Graph
    meaning: str
    axis: Axis | None = None  # its first, if it has a value for each horizon or the like
    cut_off: float = math.inf  # past which it is not reached, and is given as infinite


Estimands = dict[str, Estimand]
