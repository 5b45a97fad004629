"""A log density made of terms that can each be raised to a power."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_npp.basics.nuts import LogDensity
from pymc_npp.basics.threads import parallel_map
from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array, Graph
from pymc_npp.model.graphs.densities import gradient_of
from pymc_npp.model.graphs.evaluator import Evaluator
from pymc_npp.model.graphs.groups import Groups
from pymc_npp.model.graphs.guards import without_idle_guards
from pymc_npp.model.graphs.indexing import Shape
from pymc_npp.model.graphs.landmarks import landmarks_in
from pymc_npp.model.graphs.running import stabilized
from pymc_npp.model.graphs.shortcuts import with_shortcuts
from pymc_npp.model.graphs.tools import with_quick_totals
from pymc_npp.model.reading.rounding import MANY_ROWS, Rounded
from pymc_npp.model.reading.space import Space
from pymc_npp.model.reading.structure import find_structure
from pymc_npp.normalizer.target import Evaluation, Structure, Target

_STARTS, _STARTS_AT_ZERO = 8, 2
_TRIED_AT_ONCE = 8  # candidates for a start
# Powers of exp(x) overflow beyond the first of these; 1 - sigmoid(x) is lost beyond the second.
_RELIABLE_UP_TO = (300.0, 24.0)


class Density:
    """``sum(powers * terms(x))`` for any powers.

    `data` are further inputs, with their shapes. If a call gives no values for them, they must be
    pm.Data, and their present values are used.
    """

    def __init__(
        self, space: Space, terms: Sequence[Graph], data: Mapping[Graph, Shape] | None = None
    ) -> None:
        data = data or {}
        self.space = space
        self.size = len(terms)
        self._landmarks = landmarks_in(terms)
        self._shared = [variable for variable in data if hasattr(variable, "get_value")]
        sums = [pt.sum(term).astype("float64") for term in space.express(terms, [*data])]
        self._sums = with_quick_totals(sums)
        # Most shortcuts need the number of rows, which a pm.Data does not tell.
        self._inputs = [variable.type.clone(shape=shape)() for variable, shape in data.items()]
        if data:
            sized = dict(zip(data, self._inputs, strict=True))
            self._sums = list(clone_replace(self._sums, sized, rebuild_strict=False))

    @cached_property
    def _stable(self) -> list[Graph]:
        return without_idle_guards(stabilized(self._sums), self.space.x)

    @cached_property
    def _short(self) -> list[Graph]:
        return with_shortcuts(self._stable)

    @cached_property
    def _terms(self) -> Evaluator:
        return Evaluator(self.space.x, self._inputs, [pt.stack(self._short)], as_given=True)

    @cached_property
    def _each_term(self) -> list[Evaluator]:
        return [Evaluator(self.space.x, self._inputs, [t], as_given=True) for t in self._short]

    @cached_property
    def _with_gradient(self) -> Evaluator:
        x = self.space.x
        powers = pt.vector("powers", shape=(self.size,), dtype="float64")

        def total(terms: Sequence[Graph]) -> Graph:
            return pt.add(0.0, *(powers[index] * term for index, term in enumerate(terms)))

        gradient = pt.specify_shape(gradient_of(total, [self._stable, self._sums], x), x.type.shape)
        return Evaluator(x, [powers, *self._inputs], stabilized([pt.stack(self._stable), gradient]))

    def terms_in_groups(self, single: bool = False) -> Groups:
        return self._terms.in_groups(single)

    def slopes_in_groups(self, single: bool) -> Groups:
        """From points and powers, the terms and then the gradient."""
        return self._with_gradient.in_groups(single, varying=2)

    @cached_property
    def structure(self) -> Structure:
        return find_structure(self.space)

    def rounded(self) -> Rounded:
        """A stand-in for `evaluate`, which takes large samples in single precision."""
        return Rounded(self.evaluate, self._in_single, self.size)

    def _in_single(self, powers: Array | None, data: Sequence[Array]) -> Callable[[Array], Array]:
        groups = self.terms_in_groups(True) if powers is None else self.slopes_in_groups(True)
        evaluate = groups.given([self.values(data)])

        def as_one_group(points: Array) -> Array:
            inputs = [points.T[None]]
            if powers is not None:
                inputs.append(np.tile(powers, (1, len(points), 1)).mT)
            return evaluate(np.zeros(1, int), *inputs)[0].T

        return as_one_group

    def work(self, point: Array, data: Sequence[Array] = ()) -> int:
        """The array entries that the terms at one point cost."""
        return sum(self._terms.sizes(point, *data))

    def values(self, data: Sequence[Array]) -> Sequence[Array]:
        """The data given, or else the present values of the pm.Data."""
        return data or [variable.get_value() for variable in self._shared]

    def expect_long_run(self) -> None:
        self._with_gradient.expect_long_run()

    def at(self, powers: Array, data: Sequence[Array] = ()) -> LogDensity:
        powers = np.array(powers, dtype=float)
        active = np.flatnonzero(powers)
        nonzero = powers[active]
        call = self._with_gradient.one

        def density(x: Array) -> tuple[float, Array]:
            terms, gradient = call(x, powers, *data)
            return float(nonzero.dot(terms[active])), np.array(gradient)

        return density

    def evaluate(
        self, points: Array, powers: Array | None = None, data: Sequence[Array] = ()
    ) -> tuple[Array, Array]:
        """Return the terms, with -inf for any that is not finite; given powers, gradients too."""
        data = self.values(data)
        if powers is None:
            [terms] = self._terms(points, *data)
            gradients = points[:, :0]
        else:
            terms, gradients = self._with_gradient(points, np.array(powers, float), *data)
        for limit in _RELIABLE_UP_TO:
            lost = ~np.isfinite(terms)
            if not lost.any():
                break
            far = (np.abs(points[:, self.space.transformed]) > limit).any(axis=1) & lost.any(axis=1)
            if far.any():
                continued = self._extrapolate(points[far], limit, data)
                terms[far] = np.where(lost[far], continued, terms[far])
        return np.where(np.isfinite(terms), terms, -np.inf), gradients

    def totals(self, points: Array, powers: Array, data: Sequence[Array] = ()) -> Array:
        """The log density of groups of points, each with its powers. Idle terms are skipped."""
        groups, size, dimension = points.shape
        data = self.values(data)
        work_together = self.work(points[0, 0], data)
        work_apart = [sum(each.sizes(points[0, 0], *data)) for each in self._each_term]

        def term(index: int) -> tuple[Array, Array]:
            active = np.flatnonzero(powers[:, index] > 0)
            chosen = points[active].reshape(-1, dimension)
            [found] = self._each_term[index](chosen, *data)
            return active, powers[active, index, None] * found.reshape(-1, size)

        totals = np.full((groups, size), np.nan)
        # Terms that share their work, as the rows of one variable may, are quicker together.
        if (powers > 0).mean(axis=0) @ work_apart < work_together:
            totals[:] = 0
            for active, values in parallel_map(term, np.flatnonzero(powers.any(axis=0)).tolist()):
                totals[active] += values
        # The points that are left, or that gave no finite total, take all their terms together.
        group, point = np.nonzero(~np.isfinite(totals))
        if len(group):
            terms = self.evaluate(points[group, point], None, data)[0].clip(LOG_LIKELIHOOD_FLOOR)
            totals[group, point] = np.einsum("pt,pt->p", terms, powers[group])
        return totals

    def _extrapolate(self, points: Array, limit: float, data: Sequence[Array]) -> Array:
        """Continue the terms that are straight lines where floating point gives out.

        A prior such as Gamma(0.001, 0.001) has half its mass below the smallest float.
        """
        edge = points.copy()
        edge[:, self.space.transformed] = points[:, self.space.transformed].clip(-limit, limit)
        with np.errstate(all="ignore"):
            steps = np.abs(points - edge).max(axis=1, keepdims=True) / 2
            inward = np.vstack([edge - back * (points - edge) / steps for back in range(3)])
            at_edge, nearer, nearest = np.split(self._terms(inward, *data)[0], 3)
            slope = at_edge - nearer
            straight = np.abs(slope - (nearer - nearest)) <= 1e-3 * np.abs(slope) + 1e-9
            # A line that rises must turn, as a simplex's does where another entry takes the lead.
            return np.where(straight & (slope < 1e-9), at_edge + steps * slope, np.nan)

    def is_level(self, point: Array, powers: Array, data: Sequence[Array] = ()) -> bool:
        """Whether the density is constant along some line through flat parameters: improper."""
        flat = self.space.flat
        if not len(flat):
            return False
        steps = 0.1 * np.eye(len(point))[flat]
        gradients = self.evaluate(point + np.vstack([steps, -steps]), powers, data)[1]
        ahead, behind = np.split(gradients[:, flat], 2)
        hessian = ahead - behind  # up to a factor
        if not np.isfinite(hessian).all():
            return False
        scales = np.sqrt(np.abs(np.diag(hessian)))
        scales[scales == 0] = 1
        # Follow the line of least curvature, far to either side.
        line = np.linalg.svd(hessian / np.outer(scales, scales)).Vh[-1] / scales
        points = point + np.outer([0, 30, -30], line / np.abs(line).max()) @ (10 * steps)
        heights = self.evaluate(points, None, data)[0][:, powers > 0] @ powers[powers > 0]
        return bool(np.isfinite(heights).all() and np.ptp(heights) < 1e-7 * (1 + abs(heights[0])))

    def find_starts(
        self, powers: Array, rng: np.random.Generator, data: Sequence[Array] = ()
    ) -> Array:
        """Jitter the initial point, more or less as needed. May return no point at all."""
        start = self.space.start
        found = []
        # A default start can be absurd, as a shape of 100 is, so some start from 0 instead.
        for center, wanted in ((start, _STARTS - _STARTS_AT_ZERO), (0 * start, _STARTS_AT_ZERO)):
            usable = np.empty((0, len(start)))
            for points in jittered(center, rng).reshape(-1, _TRIED_AT_ONCE, len(start)):
                terms, gradients = self.evaluate(points, powers, data)
                finite = np.isfinite(np.hstack([terms[:, powers > 0], gradients])).all(axis=1)
                usable = np.vstack([usable, points[finite]])[:wanted]
                if len(usable) == wanted:
                    break
            found += list(usable)
        # If there are too few, repeat them.
        found = (found * _STARTS)[:_STARTS]
        if found and self._landmarks:
            points = np.array([self.space.moved_to(found[0], each) for each in self._landmarks])
            terms, _ = self.evaluate(points, None, data)
            found[-1:-1] = points[np.isfinite(terms[:, powers > 0]).all(axis=1)]
        return np.array(found)

    def target(
        self,
        base_terms: int,
        starts: Array,
        exact_prior: bool,
        data: Sequence[Array] = (),
        ignored: int = 0,
        rounds: bool = False,
    ) -> Target:
        """Treat the first few terms as the base, and the rest as the sources.

        The last `ignored` terms of the base are left out.
        `exact_prior` says that the parameters' own distributions are proper and are the prior.
        With `rounds`, large samples on many rows may be evaluated in single precision.
        """
        counted = base_terms - ignored
        base = (np.arange(base_terms) < counted).astype(float)
        rounds = rounds and self._terms.width(starts[0], *self.values(data)) >= MANY_ROWS
        terms_at = self.rounded() if rounds else self.evaluate

        def evaluate(points: Array, a0: Array | None) -> Evaluation:
            powers = None if a0 is None else np.concatenate([base, a0])
            terms, gradients = terms_at(points, powers, data)
            log_likelihood = np.maximum(terms[:, base_terms:], LOG_LIKELIHOOD_FLOOR)
            return Evaluation(terms[:, :counted].sum(axis=1), log_likelihood, gradients)

        def at_own_a0(points: Array, a0: Array) -> Array:
            return self.totals(points, np.hstack([np.tile(base, (len(a0), 1)), a0]), data)

        draw = self.space.draw_prior if exact_prior and counted == 1 else None
        return Target(evaluate, starts, self.structure, draw, exact_prior, at_own_a0)


def jittered(start: Array, rng: np.random.Generator, each: int = 32) -> Array:
    """Points about `start`: first as PyMC jitters it, then nearer, then ever further."""
    scales = np.repeat([1.0, 0.1, 0.001, 3.0, 10.0, 100.0, 1e4], each)
    return start + scales[:, None] * rng.uniform(-1, 1, (len(scales), len(start)))
