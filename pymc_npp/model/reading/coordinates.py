"""The unconstrained coordinates of a parameter: PyMC's, except where they serve an integral ill."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from pymc_npp.basics.types import Graph, Model
from pymc_npp.model.graphs.running import value_of


class SdsAndCorrelations(Transform):
    """A packed Cholesky factor, as log sds and the arctanh of partial correlations.

    An LKJ prior makes these independent. PyMC's own coordinates have a funnel in every row.
    With z the coordinates, L[i, j] = exp(z[i, i]) * tanh(z[i, j]) * prod(sech(z[i, k]), k < j),
    and the diagonal has 1 in place of the tanh.
    """

    name = "sds_and_correlations"

    def __init__(self, size: int) -> None:
        row, column = np.tril_indices(size)
        self.is_sd = row == column
        same_row = row[:, None] == row
        order = column[:, None] - column
        self._scaled_by = (same_row & ((order > 0) | self.is_sd)).astype(float)
        self._later = (same_row & (order < 0)).astype(float)
        self._same_row = same_row.astype(float)
        self._jacobian_powers = np.where(self.is_sd, row + 1, row - column).astype(float)

    def _log_factors(self, value: Graph) -> Graph:
        log_sech = np.log(2) - value - pt.softplus(-2 * value)
        return pt.switch(self.is_sd, value, log_sech)

    def backward(self, value: Graph, *inputs: Graph) -> Graph:
        lengths = pt.exp(pt.dot(self._scaled_by, self._log_factors(value)))
        return lengths * pt.switch(self.is_sd, 1.0, pt.tanh(value))

    def forward(self, value: Graph, *inputs: Graph) -> Graph:
        log_sd = pt.log(pt.dot(self._same_row, value**2)) / 2
        share = value / pt.sqrt(value**2 + pt.dot(self._later, value**2))
        return pt.switch(self.is_sd, log_sd, pt.arctanh(share))

    def log_jac_det(self, value: Graph, *inputs: Graph) -> Graph:
        return (self._jacobian_powers * self._log_factors(value)).sum()


def transform_of(model: Model, rv: Graph) -> Any:
    transform = model.rvs_to_transforms[rv]
    name = getattr(transform, "name", None)
    if name == "circular":
        # PyMC wraps the line around the circle, and so counts every angle without end.
        return pm.distributions.transforms.Interval(-np.pi, np.pi)
    if name == "cholesky-cov-packed" and rv.ndim == 1:
        return SdsAndCorrelations(len(value_of(transform.diag_idxs)))
    return transform
