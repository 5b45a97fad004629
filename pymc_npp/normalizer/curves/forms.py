"""The forms that a fitted log C takes, in NumPy and in PyTensor.

Every method takes a0 with the sources on its last axis. `errors` returns independent components
of the error, on a last axis: their root sum of squares is the standard error, and each is a
curve of its own, so they also say how errors at different a0 move together.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pymc_npp.basics.frozen import ReadOnlyArrays
from pymc_npp.basics.types import Array

_BLOCK_ELEMENTS = 100_000
# With more sources than this, a matrix product beats a fused loop.
_FEW_SOURCES = 4


@dataclass(frozen=True, eq=False)
class ExponentialMixture(ReadOnlyArrays):
    """``C(a0) = sum_i exp(log_weights[i] + rates[i] @ a0)``."""

    log_weights: Array  # (term,)
    rates: Array  # (term, source)
    influence: Array  # (term, component): each term's share in each component of the error
    error_floor: float = 0.0

    def _evaluate(self, a0: Array, per_term: Array) -> tuple[Array, Array]:
        """Return log C, and the mean of `per_term` under the terms' shares of C."""
        flat = a0.reshape(-1, a0.shape[-1])
        log_c = np.empty(len(flat))
        means = np.empty((len(flat), per_term.shape[1]))
        by_source = self.rates.T.copy()
        step = max(1, _BLOCK_ELEMENTS // len(self.rates))
        for start in range(0, len(flat), step):
            rows = slice(start, start + step)
            # Not by BLAS, whose rounding varies with the batch.
            exponents = self.log_weights + np.einsum("as,st->at", flat[rows], by_source)
            top = exponents.max(axis=1, keepdims=True)
            shares = np.exp(np.maximum(exponents - top, -200))
            total = shares.sum(axis=1, keepdims=True)
            log_c[rows] = (top + np.log(total))[:, 0]
            means[rows] = shares @ per_term / total
        return log_c.reshape(a0.shape[:-1]), means.reshape(*a0.shape[:-1], per_term.shape[1])

    def log_c(self, a0: Array) -> Array:
        return self._evaluate(a0, per_term=np.empty((len(self.rates), 0)))[0]

    def slope(self, a0: Array) -> Array:
        return self._evaluate(a0, self.rates)[1]

    def errors(self, a0: Array) -> Array:
        components = self._evaluate(a0, self.influence)[1]
        floor = np.full((*components.shape[:-1], 1), self.error_floor)
        return np.concatenate([components, floor], axis=-1)

    def expression(self, a0: Any) -> Any:
        exponents = pt.as_tensor(self.log_weights)
        if self.rates.shape[1] > _FEW_SOURCES:
            exponents = exponents + pt.dot(a0, self.rates.T.copy())
        else:
            for index, rates in enumerate(self.rates.T):
                exponents = exponents + a0[..., index, None] * np.ascontiguousarray(rates)
        top = disconnected_grad(exponents.max(axis=-1))
        return top + pt.log(pt.exp(exponents - top[..., None]).sum(axis=-1))


@dataclass(frozen=True, eq=False)
class ExtrapolatedMixture(ReadOnlyArrays):
    """A mixture for one source on [start, stop], and lines from there to (0, 0) and (1, log_c1)."""

    mixture: ExponentialMixture
    start: float
    stop: float
    log_c1: float
    error_grid: Array  # (a0,)
    error_table: Array  # (a0, component)

    def slopes(self) -> tuple[float, float]:
        """Of the line left of `start`, and of the line right of `stop`."""
        at_start, at_stop = self.mixture.log_c(np.array([[self.start], [self.stop]]))
        left = at_start / self.start if self.start > 0 else 0.0
        right = (self.log_c1 - at_stop) / (1 - self.stop) if self.stop < 1 else 0.0
        return float(left), float(right)

    def log_c(self, a0: Array) -> Array:
        left, right = self.slopes()
        inside = np.clip(a0, self.start, self.stop)
        beyond = (a0 - inside)[..., 0]
        return self.mixture.log_c(inside) + np.where(beyond < 0, left, right) * beyond

    def errors(self, a0: Array) -> Array:
        columns = [np.interp(a0[..., 0], self.error_grid, column) for column in self.error_table.T]
        return np.stack(columns, axis=-1)

    def expression(self, a0: Any) -> Any:
        left, right = self.slopes()
        start, stop = np.float64(self.start), np.float64(self.stop)
        inside = pt.switch(a0 < start, start, pt.switch(a0 > stop, stop, a0))
        beyond = (a0 - inside)[..., 0]
        slope = pt.switch(beyond < 0, np.float64(left), np.float64(right))
        return self.mixture.expression(inside) + slope * beyond
