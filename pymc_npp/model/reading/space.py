"""A model's parameters as one unconstrained vector."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.model.graphs.densities import log_density
from pymc_npp.model.graphs.evaluator import Evaluator
from pymc_npp.model.graphs.running import Forward, interpret, stabilized, value_of
from pymc_npp.model.graphs.tools import frozen, substitute
from pymc_npp.model.reading.coordinates import transform_of
from pymc_npp.model.reading.priors import Mass, mass_of
from pymc_npp.model.reading.variables import given_data, needed_parameters, observed_data


def _starting_values(model: Model, parameters: Sequence[Graph], transformed: bool) -> list[Graph]:
    detached = substitute(parameters, observed_data(model))
    pairs = list(zip(detached, parameters, strict=True))
    return make_initial_point_expression(
        free_rvs=detached,
        rvs_to_transforms={new: transform_of(model, old) for new, old in pairs},
        initval_strategies={new: model.rvs_to_initial_values.get(old) for new, old in pairs},
        return_transformed=transformed,
    )


def at_start(model: Model, graphs: Sequence[Graph]) -> list[Graph]:
    """Fix the parameters at the model's initial point."""
    parameters = needed_parameters(model, graphs)
    values = _starting_values(model, parameters, transformed=False) if parameters else []
    return substitute(given_data(model, graphs), dict(zip(parameters, values, strict=True)))


def prior_densities(model: Model, parameters: Sequence[Graph]) -> list[Graph]:
    """Return the log prior of each parameter, in terms of the parameters."""
    return given_data(model, [log_density(rv, rv, model.basic_RVs).sum() for rv in parameters])


class Space:
    """Lays the parameters out in the vector `x`, and rewrites graphs in terms of it."""

    def __init__(self, model: Model, parameters: Sequence[Graph]) -> None:
        if discrete := [rv.name for rv in parameters if not rv.dtype.startswith("float")]:
            raise ValueError(
                f"The discrete latent variable {listed(discrete)} cannot be integrated over. Sum "
                "it out of the model, with pm.Mixture or pymc_extras.marginalize. borrow with a "
                "fixed a0 needs no integral, and takes the model as it is."
            )
        if named := [rv.name for rv in parameters if not isinstance(rv, pt.TensorVariable)]:
            raise ValueError(f"{listed(named)} comes from pymc.dims. Use a plain distribution.")
        self.model = model
        self.parameters = list(parameters)
        pieces = interpret([], _starting_values(model, parameters, transformed=True))()
        self.start = np.concatenate([np.ravel(piece) for piece in pieces]).astype(float)
        # A prior with no mean, or a huge one, has no usable default start.
        self.start[~np.isfinite(self.start)] = 0
        self.x = pt.vector("x", shape=(len(self.start),), dtype="float64")

        self._slices: dict[Graph, slice] = {}
        self._values = observed_data(model)
        self._log_jacobians: dict[Graph, Graph] = {}
        offset = 0
        for rv, piece in zip(parameters, pieces, strict=True):
            part = slice(offset, offset + np.size(piece))
            self._slices[rv] = part
            offset = part.stop
            value = self.x[part.start] if np.ndim(piece) == 0 else self.x[part]
            if np.ndim(piece) > 1:
                value = value.reshape(piece.shape)
            value = value.astype(rv.dtype)
            if (transform := transform_of(model, rv)) is not None:
                inputs = substitute(rv.owner.inputs, self._values)
                self._log_jacobians[rv] = pt.sum(transform.log_jac_det(value, *inputs))
                value = transform.backward(value, *inputs)
            self._values[rv] = value

    def express(self, graphs: Sequence[Graph], keep: Sequence[Graph] = ()) -> list[Graph]:
        """Rewrite graphs of the parameters in terms of x, with all data but `keep` fixed."""
        return frozen(substitute(graphs, dict(self._values)), blockers=keep)

    def log_prior(self) -> Graph:
        """The log density of x under the parameters' own distributions, ready for `express`."""
        return pt.add(self.log_jacobian(), *prior_densities(self.model, self.parameters))

    def log_jacobian(self) -> Graph:
        return pt.add(0.0, pt.zeros(()), *self._log_jacobians.values())

    def evaluator(self, graphs: Sequence[Graph], data: Sequence[Graph] = ()) -> Evaluator:
        """Make a function that evaluates graphs at many points, given values for `data`."""
        inputs = {variable: variable.type() for variable in data}
        outputs = stabilized(substitute(self.express(graphs, keep=data), dict(inputs)))
        return Evaluator(self.x, list(inputs.values()), outputs)

    def coordinates(self, chosen: Sequence[Graph]) -> Array:
        """The positions in x of these parameters."""
        indices = np.arange(len(self.start))
        return np.array([index for rv in chosen for index in indices[self._slices[rv]]], dtype=int)

    def names_of(self, coordinates: Array) -> list[str]:
        """Name some positions in x, as in "b[1]". The index counts unconstrained values."""
        return [
            f"{rv.name}[{index - part.start}]" if rv.ndim else rv.name
            for rv, part in self._slices.items()
            for index in coordinates
            if part.start <= index < part.stop
        ]

    @cached_property
    def transformed(self) -> Array:
        """The coordinates that are logs, logits and the like."""
        transforms = self.model.rvs_to_transforms
        return self.coordinates([rv for rv in self.parameters if transforms[rv] is not None])

    @cached_property
    def flat(self) -> Array:
        """The coordinates whose own prior is improper."""
        flat = [rv for rv in self.parameters if mass_of(self.model, rv) is Mass.INFINITE]
        return self.coordinates(flat)

    def moved_to(self, point: Array, values: Mapping[str, Array]) -> Array:
        """The point with these values of some parameters, which include all their parents."""
        given = {rv: values[rv.name] for rv in self.parameters if rv.name in values}
        constants = {rv: pt.constant(value, dtype=rv.dtype) for rv, value in given.items()}
        moved = point.copy()
        for rv in given:
            transform = transform_of(self.model, rv)
            free = transform.forward(rv, *rv.owner.inputs) if transform else rv
            [free] = substitute([free], constants | observed_data(self.model))
            moved[self._slices[rv]] = value_of(free).ravel()
        return moved

    def draw_prior(self, count: int, rng: np.random.Generator) -> Array | None:
        """Draw x from the prior, or return None if that cannot be done exactly."""
        pieces = []
        for rv in self.parameters:
            transform = transform_of(self.model, rv)
            pieces.append((transform.forward(rv, *rv.owner.inputs) if transform else rv).ravel())
        forward = Forward([], substitute([pt.concatenate(pieces)], observed_data(self.model)))
        try:
            points = np.array([forward.draw([], rng)[0] for _ in range(count)])
        except (NotImplementedError, ValueError):
            return None
        # Very vague priors draw values that round to the edge of their support.
        return points if np.isfinite(points).all() else None


def outside_support(model: Model, draws: Mapping[Graph, Array]) -> list[str]:
    """Name the free variables with a draw that their prior rules out. Draws are on axis 0."""
    given = [rv for rv in draws if rv in model.free_RVs]
    if not given:
        return []
    placeholders = {variable: variable.type() for variable in draws}
    densities = substitute(prior_densities(model, given), dict(placeholders))
    evaluate = interpret(list(placeholders.values()), at_start(model, densities))
    outside = np.zeros(len(given), dtype=bool)
    for index in range(max(map(len, draws.values()))):
        # A variable with fewer draws starts again from its first.
        draw = [values[index % len(values)] for values in draws.values()]
        is_possible = np.array(evaluate(*draw)) > -np.inf
        outside |= ~is_possible
    return [rv.name for rv, flag in zip(given, outside, strict=True) if flag]
