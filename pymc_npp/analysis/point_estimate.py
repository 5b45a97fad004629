"""Is a quantity given by its mean, or by its median?

A ratio's mean depends on which arm is on top, and with few events on the far tail of the prior.
Its median does neither.
"""

import re

import numpy as np
import pandas as pd
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape
from pytensor.tensor.subtensor import Subtensor

from pymc_npp.analysis.quantity import Quantity
from pymc_npp.basics.types import Graph, Model
from pymc_npp.model.reading.variables import needed_parameters

_RATIO_NAME = re.compile(r"(.*[\W_])?(ratio|relative.risk|hr|or|rr|irr)", re.IGNORECASE)


def is_ratio(model: Model, quantity: Quantity) -> bool:
    """By its name, or because the model writes it as exp(...) or as one unknown over another."""
    if _RATIO_NAME.fullmatch(quantity.name.partition("[")[0]):
        return True
    if quantity.is_function:
        return False
    last_step = _unwrapped(quantity.graphs[0]).owner
    operation = getattr(last_step.op, "scalar_op", None) if last_step else None
    if isinstance(operation, ps.TrueDiv):
        return all(needed_parameters(model.root, [side]) for side in last_step.inputs)
    return isinstance(operation, ps.Exp)


def _unwrapped(graph: Graph) -> Graph:
    """Look through the steps that only name, reshape or pick an element."""
    while graph.owner is not None:
        op = graph.owner.op
        is_copy = isinstance(getattr(op, "scalar_op", None), ps.Identity)
        if not (is_copy or isinstance(op, ViewOp | DimShuffle | Reshape | Subtensor)):
            break
        graph = graph.owner.inputs[0]
    return graph


def point_estimate(of_a_ratio: bool, table: pd.DataFrame) -> str:
    """The column that stands for the quantity. It is the same in every row, so they compare."""
    return "median" if of_a_ratio or table["mean"].isna().any() else "mean"


def relative_errors(table: pd.DataFrame) -> pd.Series:
    """The error of each row's mean in sds or, without an sd, the like for its median."""
    # The shorter arm of the interval stands for two sds. The longer one is the heavy tail.
    shorter_arm = np.fmin(table["median"] - table["lower"], table["upper"] - table["median"])
    of_median = table["median_mcse"] / (shorter_arm / 2)
    return (table["mean_mcse"] / table["sd"]).where(table["sd"].notna(), of_median.to_numpy())
