"""The random variable behind `NormalizedPowerPrior`: a0's prior, tilted by 1 / C(a0)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.transforms import Transform

from pymc_npp.basics.internals import logprob_rules, support_point_rules
from pymc_npp.basics.types import Array, Graph

PriorDiscount = Any  # a `Prior`, which cannot be imported, since its file imports this one


class BoxTransform(Transform):
    """Maps the line onto [lower, upper]; if `ordered`, onto rising values in it."""

    name = "interval"
    preserves_support = True

    def __init__(self, lower: Array, upper: Array, ordered: bool) -> None:
        self.lower, self.ordered = lower, ordered
        self.width = upper - lower
        self.ndim_supp = lower.ndim

    def forward(self, value: Graph, *inputs: Graph) -> Graph:
        share = (value - self.lower) / self.width
        if self.ordered:
            share = share / pt.concatenate([share[..., 1:], pt.ones_like(share[..., :1])], axis=-1)
        return (pt.log(share) - pt.log1p(-share)).astype(value.dtype)

    def backward(self, value: Graph, *inputs: Graph) -> Graph:
        if not self.ordered:
            return (self.lower + self.width * pt.sigmoid(value)).astype(value.dtype)
        # Each entry is a fraction of the next.
        log_share = pt.cumsum(-pt.softplus(-value)[..., ::-1], axis=-1)[..., ::-1]
        return (self.lower + self.width * pt.exp(log_share)).astype(value.dtype)

    def log_jac_det(self, value: Graph, *inputs: Graph) -> Graph:
        each = np.log(self.width) - pt.softplus(value) - pt.softplus(-value)
        if self.ordered:
            each -= np.arange(len(self.width)) * pt.softplus(-value)
        return each.sum(axis=-1) if self.ndim_supp else each


class DiscountRV(SymbolicRandomVariable):
    """Draws follow the prior, which is a0's marginal. Its inputs are the prior's parts."""

    default_output = 0
    _print_name = ("NormalizedPowerPrior", "\\operatorname{NormalizedPowerPrior}")

    def __init__(self, *args: Any, discount: PriorDiscount, **kwargs: Any) -> None:
        self.discount = discount
        super().__init__(*args, **kwargs)

    # PyTensor merges operations with equal inner graphs, which would swap one C for another.
    def __eq__(self, other: Any) -> bool:
        is_same = isinstance(other, DiscountRV) and self.discount is other.discount
        return is_same and self.input_types == other.input_types

    def __hash__(self) -> int:
        return hash(DiscountRV)


def discount_rv(parts: Sequence[Graph], discount: PriorDiscount, size: Any) -> Graph:
    """Join one prior for all sources, or one for each, into the tilted variable."""
    inner = [part.type() for part in parts]
    draw = pt.stack(inner, axis=-1) if len(parts) > 1 else inner[0].copy()
    draw = pt.sort(draw, axis=-1) if discount.ordered else draw
    op = DiscountRV(inputs=inner, outputs=[draw], ndim_supp=len(discount.shape), discount=discount)
    return op(*parts)


def log_prior_of_a0(discount: PriorDiscount, a0: Graph, parts: Sequence[Graph]) -> Graph:
    """The density of the variable, before it is divided by C."""
    if discount.incomplete is not None:
        raise ValueError(discount.incomplete)
    if len(parts) > 1:
        logp = pt.add(*(pm.logp(part, a0[..., index]) for index, part in enumerate(parts)))
    else:
        logp = pm.logp(parts[0], a0)
        logp = logp.sum(axis=-1) if discount.labels is not None else logp
    if discount.ordered:
        rising = pt.all(a0[..., 1:] >= a0[..., :-1], axis=-1)
        logp = pt.switch(rising, logp + math.lgamma(len(discount.start) + 1), -np.inf)
    return logp


@logprob_rules.register(DiscountRV)
def _discount_logp(op: DiscountRV, values: Sequence[Graph], *parts: Graph, **kwargs: Any) -> Graph:
    [a0] = values
    return log_prior_of_a0(op.discount, a0, parts) - op.discount.log_c(a0)


@support_point_rules.register(DiscountRV)
def _discount_support_point(op: DiscountRV, rv: Graph, *parts: Graph) -> Graph:
    batch = parts[0][..., None] if len(parts) > 1 else parts[0]
    start, _ = pt.broadcast_arrays(pt.as_tensor(op.discount.start), pt.zeros(batch.shape))
    return start.astype(rv.dtype)
