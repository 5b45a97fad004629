"""Compile the terms of a log density, and their gradient, once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_pymc

from pymc_npp.common import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.model.graphs import Graph, stabilized, substitute
from pymc_npp.model.sampler import sample_nuts
from pymc_npp.model.space import Space
from pymc_npp.target import Evaluation, LogDensity, Target

_STARTS = 8
# exp(x) overflows beyond the first of these, give or take; 1 - sigmoid(x) is lost beyond the second.
_RELIABLE_UP_TO = (300.0, 24.0)


def compile_numba(inputs: Sequence[Graph], outputs: Sequence[Graph]) -> Callable[..., Any]:
    """Return the bare compiled function, which checks nothing: pass exactly the input types."""
    with pm.Model(model=None):
        function = compile_pymc(list(inputs), list(outputs), mode="NUMBA", on_unused_input="ignore")
    compiled: Callable[..., Any] = function.vm.jit_fn
    return compiled


class Density:
    """``sum(powers * terms(x))`` for any powers. `data` are further inputs of the terms."""

    def __init__(self, space: Space, terms: Sequence[Graph], data: Sequence[Graph] = ()) -> None:
        self.space = space
        self._count = len(terms)
        placeholders = {variable: variable.type() for variable in data}
        sums = [pt.sum(term).astype("float64") for term in space.express(terms, keep=data)]
        sums = stabilized(substitute(sums, dict(placeholders)))
        powers = pt.vector("powers", shape=(len(sums),), dtype="float64")
        total = pt.add(0.0, *(powers[index] * term for index, term in enumerate(sums)))
        gradient = pt.grad(total, space.x, disconnected_inputs="ignore")
        self._function = compile_numba(
            [space.x, powers, *placeholders.values()], [pt.stack(sums), gradient]
        )

    def _call(self, x: Array, powers: Array, data: Sequence[Array]) -> tuple[Array, Array]:
        try:
            terms, gradient = self._function(x, powers, *data)
        except (np.linalg.LinAlgError, ArithmeticError):
            return np.full(self._count, np.nan), np.full(len(x), np.nan)
        return terms, gradient

    def at(self, powers: Array, data: Sequence[Array] = ()) -> LogDensity:
        powers = np.array(powers, dtype=float)
        active = np.flatnonzero(powers)
        nonzero, call = powers[active], self._call

        def density(x: Array) -> tuple[float, Array]:
            terms, gradient = call(x, powers, data)
            return float(nonzero.dot(terms[active])), gradient

        return density

    def evaluate(self, points: Array, powers: Array, data: Sequence[Array] = ()) -> tuple[Array, Array]:
        """Return the terms, with -inf for any that is not finite, and the gradients."""
        points, powers = np.array(points, dtype=float, order="C"), np.array(powers, dtype=float)
        terms, gradients = np.empty((len(points), self._count)), np.empty_like(points)
        for index, x in enumerate(points):
            terms[index], gradients[index] = self._call(x, powers, data)
        for limit in _RELIABLE_UP_TO:
            far = (np.abs(points[:, self.space.transformed]) > limit).any(axis=1)
            for index in np.flatnonzero(far & ~np.isfinite(terms).all(axis=1)):
                lost = ~np.isfinite(terms[index])
                terms[index, lost] = self._extrapolate(points[index], limit, powers, data)[lost]
        return np.where(np.isfinite(terms), terms, -np.inf), gradients

    def _extrapolate(self, x: Array, limit: float, powers: Array, data: Sequence[Array]) -> Array:
        """Continue the terms that are straight lines where floating point gives out.

        A prior such as Gamma(0.001, 0.001) has half its mass below the smallest float.
        """
        edge = x.copy()
        edge[self.space.transformed] = x[self.space.transformed].clip(-limit, limit)
        with np.errstate(all="ignore"):
            steps = np.abs(x - edge).max() / 2
            at_edge, nearer, nearest = (
                self._call(edge - back * (x - edge) / steps, powers, data)[0] for back in range(3)
            )
            slope = at_edge - nearer
            straight = np.abs(slope - (nearer - nearest)) <= 1e-3 * np.abs(slope) + 1e-9
            return np.where(straight, at_edge + steps * slope, np.nan)

    def find_starts(self, powers: Array, rng: np.random.Generator, data: Sequence[Array] = ()) -> Array:
        """Jitter the initial point, more or less as needed. May return no point at all."""
        found: list[Array] = []
        density = self.at(powers, data)
        for point in jittered(self.space.start, rng):
            if all(np.isfinite(part).all() for part in density(point)):
                found.append(point)
            if len(found) == _STARTS:
                break
        return np.array((found * _STARTS)[:_STARTS])

    def target(
        self, base_powers: Sequence[float], starts: Array, exact_prior: bool, data: Sequence[Array] = ()
    ) -> Target:
        """Treat the first terms, at these powers, as the base, and the rest as the sources.

        `exact_prior` says that the parameters' own distributions are proper and are the prior.
        """
        base = np.array(base_powers, dtype=float)
        used = np.flatnonzero(base)

        def evaluate(points: Array, a0: Array) -> Evaluation:
            terms, gradients = self.evaluate(points, np.concatenate([base, a0]), data)
            log_likelihood = np.maximum(terms[:, len(base) :], LOG_LIKELIHOOD_FLOOR)
            return Evaluation(terms[:, used] @ base[used], log_likelihood, gradients)

        return Target(
            evaluate=evaluate,
            density_at=lambda a0: self.at(np.concatenate([base, a0]), data),
            sample=sample_nuts,
            starts=starts,
            pivots=self.space.pivots,
            draw_base=self.space.draw_prior if exact_prior and len(used) == 1 else None,
            surely_finite=exact_prior,
        )


def jittered(start: Array, rng: np.random.Generator, each: int = 32) -> Array:
    """Points about `start`: first as PyMC jitters it, then nearer, then ever further."""
    scales = np.repeat([1.0, 0.1, 0.001, 3.0, 10.0, 100.0, 1e4], each)
    return start + scales[:, None] * rng.uniform(-1, 1, (len(scales), len(start)))
