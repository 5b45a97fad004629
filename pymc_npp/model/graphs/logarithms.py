"""The logarithm of a product as a sum: log(exp(a) * b / c) = a + log(b) - log(c)."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import DimShuffle

from pymc_npp.basics.types import Graph
from pymc_npp.model.graphs.elementwise import scalar_kind

PRODUCTS = ("Mul", "TrueDiv")


def is_positive_data(value: Graph) -> bool:
    """Whether this is a constant whose logarithm is finite."""
    return isinstance(value, Constant) and bool(np.all((value.data > 0) & (value.data < np.inf)))


def log_as_sum(value: Graph, *, any_sign: bool = False) -> Graph | None:
    """The log of a product of exponentials and positive data, as a hazard is; else None.

    With `any_sign`, one factor must be an exponential, and the others may be anything. Each of
    those gets a plain log, so the sum is NaN wherever one is negative.
    """
    kind = scalar_kind(value)
    if kind == "Exp":
        return value.owner.inputs[0]
    if kind in PRODUCTS:
        factors = value.owner.inputs
        logs = [log_as_sum(factor, any_sign=any_sign) for factor in factors]
        if any_sign and any(log is not None for log in logs):
            logs = [
                pt.log(factor.astype(value.dtype)) if log is None else log
                for log, factor in zip(logs, factors, strict=True)
            ]
        if any(log is None for log in logs):
            return None
        return pt.add(*logs) if kind == "Mul" else pt.sub(*logs)
    if any_sign:
        return None
    if is_positive_data(value):
        return pt.constant(np.log(value.data.astype(float)))
    if value.owner is not None and isinstance(value.owner.op, DimShuffle):
        inner = log_as_sum(value.owner.inputs[0])
        return None if inner is None else value.owner.op(inner)
    return None
