"""Some parameters as one unconstrained vector z, in which their density is fitted.

Unlike a `Space`, this goes from the parameters to z as well, and frees a bounded parameter that
the model samples without a transform.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.internals import default_transform
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.borrowing.earlier.fitting.ratio import BoundedRatio
from pymc_npp.model.graphs.evaluator import Evaluator
from pymc_npp.model.graphs.running import stabilized, value_of
from pymc_npp.model.graphs.tools import is_rng, shared_inputs, substitute, summed
from pymc_npp.model.reading.coordinates import transform_of
from pymc_npp.model.reading.observed import shape_of
from pymc_npp.model.reading.space import at_start, prior_densities
from pymc_npp.model.reading.variables import given_data

_MOST_PARAMETERS = 200
_ROUNDING = 1e-4  # as of draws that were saved in single precision, or as text


class Unconstrained:
    def __init__(self, model: Model, parameters: list[Graph], potentials: Sequence[Graph]) -> None:
        """The prior of `parameters` involves no other. `potentials` are part of that prior."""
        if named := [rv.name for rv in parameters if not isinstance(rv, pt.TensorVariable)]:
            raise ValueError(f"{listed(named)} comes from pymc.dims. Use a plain distribution.")
        self._model, self._parameters = model, parameters
        self._shapes = [shape_of(model, rv) for rv in parameters]
        _require_few(parameters, self._shapes)
        self._transforms = [_transform(model, rv) for rv in parameters]
        self._priors = self._fixed(prior_densities(model, parameters))
        self._shaping = self._fixed([summed(potentials)])[0]
        self._free = self._fixed(list(map(_forward, parameters, self._transforms)))
        self._free_shapes = [value_of(each).shape for each in at_start(model, self._free)]
        self._sizes = [math.prod(shape) for shape in self._free_shapes]
        self.size = sum(self._sizes)

    @property
    def names(self) -> list[str]:
        """Of each coordinate, as in "b[1]". The index counts unconstrained values."""
        return [
            f"{rv.name}[{index}]" if rv.ndim else rv.name
            for rv, size in zip(self._parameters, self._sizes, strict=True)
            for index in range(size)
        ]

    def _fixed(self, graphs: Sequence[Graph]) -> list[Graph]:
        """Hold any pm.Data at its present value: the old likelihood does not follow a new prior.

        The constants bear no mark, so not even a sensitivity analysis varies them.
        """
        free = self._model.free_RVs
        graphs = given_data(self._model, graphs)
        data = [variable for variable in shared_inputs(graphs, free) if not is_rng(variable)]
        constants = {
            variable: variable.type.make_constant(variable.get_value()) for variable in data
        }
        return substitute(graphs, constants | {rv: rv for rv in free})

    def _through(self, method: str, free: Sequence[Graph]) -> list[Graph | None]:
        """Call a method of each transform. Its bounds may depend on other parameters."""
        return [
            transform and self._fixed([getattr(transform, method)(value, *rv.owner.inputs)])[0]
            for rv, transform, value in zip(self._parameters, self._transforms, free, strict=True)
        ]

    def _log_prior(self, free: Sequence[Graph]) -> Graph:
        """The density of z, as a graph of the parameters and of their parts of z."""
        jacobians = [each for each in self._through("log_jac_det", free) if each is not None]
        return summed([*self._priors, self._shaping, *jacobians])

    def _values(self, free: Sequence[Graph]) -> dict[Graph, Graph]:
        """Each parameter as a graph of the parts of z alone."""
        memo: dict[Graph, Graph] = {}
        for rv, part, value in zip(
            self._parameters, free, self._through("backward", free), strict=True
        ):
            memo[rv] = substitute([part if value is None else value], dict(memo))[0].astype(
                rv.dtype
            )
        return memo

    @cached_property
    def _from_z(self) -> Evaluator:
        """The log prior of z, then each parameter's own log prior, then their values."""
        z, free = _in_parts(self._free_shapes)
        values = self._values(free)
        graphs = substitute([self._log_prior(free), *self._priors], dict(values))
        return Evaluator(z, [], stabilized([*graphs, *values.values()]))

    def log_prior(self, points: Array) -> Array:
        return self._from_z(points)[0]

    def values_at(self, point: Array) -> dict[str, Array]:
        values = self._from_z(point[None])[-len(self._parameters) :]
        return {rv.name: each[0] for rv, each in zip(self._parameters, values, strict=True)}

    def of_draws(self, draws: Sequence[Array], study: str) -> Array:
        """Turn each parameter's (chain, draw, ...) draws into z, or raise if any is impossible."""
        chains, length = draws[0].shape[:2]
        rows = [each.reshape(chains * length, -1) for each in draws]
        for rv, own in zip(self._parameters, rows, strict=True):
            if not np.isfinite(own).all():
                raise ValueError(
                    f"{rv.name!r} in {study} has draws that are NaN or infinite. Drop those draws, "
                    "or leave it out with var_names."
                )
        x, parts = _in_parts(self._shapes)
        given = {
            rv: part.astype(rv.dtype) for rv, part in zip(self._parameters, parts, strict=True)
        }
        free = Evaluator(x, [], stabilized(substitute(self._free, given)))(np.hstack(rows))
        free = [each.reshape(chains * length, -1) for each in free]
        for rv, own, part in zip(self._parameters, rows, free, strict=True):
            _require_inside([rv], own, np.isfinite(part).all(axis=1), study)
        points = np.hstack(free).astype(float)
        total, *found = self._from_z(points)
        priors, restored = found[: len(rows)], found[len(rows) :]
        for rv, own, prior, back in zip(self._parameters, rows, priors, restored, strict=True):
            # A simplex that does not sum to 1 has a z, but does not come back from it.
            slack = _ROUNDING * abs(own).max(axis=1, keepdims=True)
            is_same = (abs(back.reshape(own.shape) - own) <= slack).all(axis=1)
            _require_inside([rv], own, is_same & np.isfinite(prior), study)
        _require_inside(self._parameters, np.hstack(rows), np.isfinite(total), study)
        return points.reshape(chains, length, self.size)

    @cached_property
    def z(self) -> Graph:
        """As a graph of the parameters."""
        pairs = zip(self._free, self._sizes, strict=True)
        parts = [part.reshape((size,)).astype("float64") for part, size in pairs]
        return pt.concatenate(parts) if len(parts) > 1 else parts[0]

    def log_likelihood(self, ratio: BoundedRatio) -> Graph:
        log_q = ratio.density.log_density(self.z, pt)
        log_likelihood = ratio.log_likelihood(log_q, self._log_prior(self._free), pt.softplus)
        # At the edge of the support, or outside it, z is not finite.
        return pt.switch(pt.isnan(log_likelihood), -np.inf, log_likelihood)


def _transform(model: Model, rv: Graph) -> Any:
    if model.rvs_to_transforms[rv] is not None:
        return transform_of(model, rv)
    usual = default_transform(rv.owner.op, rv)
    # A circular transform leaves an angle as it is.
    return None if getattr(usual, "name", None) == "circular" else usual


def _forward(rv: Graph, transform: Any) -> Graph:
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def _in_parts(shapes: Sequence[tuple[int, ...]]) -> tuple[Graph, list[Graph]]:
    """A new vector, and its consecutive parts of these shapes."""
    ends = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
    vector = pt.vector("x", shape=(ends[-1],), dtype="float64")
    return vector, [
        vector[start:end].reshape(shape) if shape else vector[start]
        for start, end, shape in zip([0, *ends], ends, shapes, strict=False)
    ]


def _require_few(parameters: Sequence[Graph], shapes: Sequence[tuple[int, ...]]) -> None:
    sizes = [math.prod(shape) for shape in shapes]
    if sum(sizes) > _MOST_PARAMETERS:
        largest = parameters[sizes.index(max(sizes))]
        raise ValueError(
            f"An earlier posterior may have at most {_MOST_PARAMETERS} parameters, not "
            f"{sum(sizes):,}; {largest.name!r} has {max(sizes):,}. Name fewer "
            "in var_names. Effects of the earlier study's own groups can be left out."
        )


def _require_inside(parameters: Sequence[Graph], rows: Array, is_inside: Array, study: str) -> None:
    if is_inside.all():
        return
    first = listed(rows[~is_inside][0].round(6), 6)
    raise ValueError(
        f"{(~is_inside).sum():,} draws of {listed(rv.name for rv in parameters)} in {study} lie "
        f"outside the support of the model's prior, or on its edge; the first is {first}. Give the "
        "model the prior of the earlier fit, or leave the variable out with var_names."
    )
