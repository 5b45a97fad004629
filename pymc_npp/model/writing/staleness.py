"""Record what a normalizer was fitted to, and notice when a model differs from that."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array, Graph
from pymc_npp.model.graphs.numpy_graph import Program
from pymc_npp.model.graphs.running import interpret, stabilized
from pymc_npp.model.graphs.tools import frozen, is_rng, reached, shared_inputs, substitute, summed
from pymc_npp.model.reading.density import jittered
from pymc_npp.model.reading.history import PowerPrior
from pymc_npp.model.reading.observed import shape_of
from pymc_npp.model.reading.priors import constraint_of
from pymc_npp.model.reading.space import at_start, prior_densities
from pymc_npp.model.reading.variables import given_data
from pymc_npp.normalizer.fingerprint import Fingerprint, Parameter

_NEAR_POINTS = 6
_WIDE_POINTS = 24
_FURTHEST_TRANSFORMED = 6  # from a typical draw, in logs, logits and the like
_MOST_ORDERS = 24  # tried, for parameters whose names have changed
# The columns of `Probe.values`.
_PRIOR, _SUPPORT, _SOURCES = 0, 1, slice(2, None)
_REMEDY = "Fit a new normalizer to this model, with fit_normalizer or by leaving it to borrow."


class Probe:
    """Evaluates the log prior and log likelihoods at given parameter values.

    It holds its own copy of the data, and no reference to the model.
    """

    def __init__(self, prior: PowerPrior) -> None:
        model = prior.model
        log_prior = pt.add(prior.potential_prior(), *prior_densities(model, prior.parameters))
        graphs = [log_prior, _support(prior), *prior.log_likelihoods]
        # Parameters that drop out of the historical rows may linger in the graphs.
        idle = [rv for rv in reached(graphs, model.free_RVs) if rv not in prior.parameters]
        memo = {rv: rv.type() for rv in prior.parameters}
        self._parameters = list(memo.values())
        memo |= zip(idle, frozen(at_start(model, idle)), strict=True)
        graphs = substitute(graphs, memo)
        self.shared = [variable for variable in shared_inputs(graphs) if not is_rng(variable)]
        self.data = [variable.get_value() for variable in self.shared]
        self._data = [variable.type() for variable in self.shared]
        graphs = substitute(graphs, dict(zip(self.shared, self._data, strict=True)))
        # Listed first, and in order, the nodes pickle without deep recursion.
        self._nodes = list(toposort(graphs))
        self._graphs = graphs
        self._function = Program([*self._parameters, *self._data], stabilized(graphs))
        self.shapes = [shape_of(model, rv) for rv in prior.parameters]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "shared": []}

    def _split(self, point: Array) -> list[Array]:
        edges = np.cumsum([np.prod(shape, dtype=int) for shape in self.shapes])[:-1]
        return list(map(np.reshape, np.split(point, edges), self.shapes))

    def readers(self, point: Array, position: int) -> tuple[list[Graph], list[Graph], Graph]:
        """Graphs of the prior and of the history at one point, and the variable that they read.

        That variable stands for the data at `position`. All other data are constants.
        """
        inputs = [*self._parameters, *self._data]
        values = [*self._split(point), *self.data]
        memo = {v: pt.constant(x, dtype=v.dtype) for v, x in zip(inputs, values, strict=True)}
        variable = pytensor.shared(self.data[position])
        memo[self._data[position]] = variable
        log_prior, support, *log_likelihoods = substitute(self._graphs, memo)
        return [log_prior, support], log_likelihoods, variable

    def values(self, points: Array, data: Sequence[Array] | None = None) -> Array:
        """Return a row for each point: the log prior, the support, each log likelihood."""
        data = self.data if data is None else data
        values = np.array([self._function(*self._split(x), *data) for x in points], dtype=float)
        return np.where(np.isfinite(values), values, -np.inf).clip(min=LOG_LIKELIHOOD_FLOOR)


def _support(prior: PowerPrior) -> Graph:
    """A number that changes with the bounds of any transform that cuts a prior's support."""
    model = prior.model
    bounded = [rv for rv in prior.parameters if constraint_of(model, rv)]
    values = [model.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs) for rv in bounded]
    return summed(given_data(model, values))


def agree(first: Array, second: Array) -> Array:
    """Compare log densities. PyTensor keeps some constants in single precision."""
    return np.isclose(first, second, rtol=2e-7, atol=1e-4)


def take_fingerprint(prior: PowerPrior, draws: Array, rng: np.random.Generator) -> Fingerprint:
    """Probe at some unconstrained `draws` from a0 = 1, and the prior further afield too."""
    space = prior.space
    near = draws[rng.choice(len(draws), _NEAR_POINTS)]
    distance = np.geomspace(2, 60, _WIDE_POINTS)[:, None] * draws.std(axis=0)
    wide = draws.mean(axis=0) + distance * rng.standard_normal(distance.shape)
    # Stay clear of the edges of the support, where rounding differs between formulas.
    center = near[0, space.transformed]
    lowest, highest = center - _FURTHEST_TRANSFORMED, center + _FURTHEST_TRANSFORMED
    wide[:, space.transformed] = wide[:, space.transformed].clip(lowest, highest)
    points = _constrained(prior, np.vstack([near, wide]))
    probe = Probe(prior)
    found = probe.values(points)
    return Fingerprint(
        parameters=tuple(_describe(prior, probe)),
        term_counts=tuple(prior.term_counts),
        roles=tuple(prior.roles.items()),
        points=points,
        log_prior=found[:, _PRIOR],
        log_likelihood=found[:_NEAR_POINTS, _SOURCES],
        support=found[:, _SUPPORT] if found[:, _SUPPORT].any() else None,
    )


def _constrained(prior: PowerPrior, unconstrained: Array) -> Array:
    """The parameters' own values at these points, less the points where any is not finite."""
    evaluate = interpret([prior.space.x], prior.space.express(prior.parameters))
    points = np.array([np.concatenate(list(map(np.ravel, evaluate(x)))) for x in unconstrained])
    return np.asarray(points[np.isfinite(points).all(axis=1)], dtype=float)


def _describe(prior: PowerPrior, probe: Probe) -> list[Parameter]:
    return [
        Parameter(rv.name, int(np.prod(shape, dtype=int)), constraint_of(prior.model, rv))
        for rv, shape in zip(prior.parameters, probe.shapes, strict=True)
    ]


def _arrangements(stored: Sequence[Parameter], present: Sequence[Parameter]) -> Iterator[Array]:
    """Yield ways to read the stored columns as the present parameters; names may have changed."""
    sizes = [p.size for p in stored]
    columns = np.split(np.arange(sum(sizes)), np.cumsum(sizes))
    constraints = np.repeat([p.constraint for p in stored], sizes).tolist()
    wanted = np.repeat([p.constraint for p in present], [p.size for p in present]).tolist()
    position = {p.name.rpartition("::")[2]: index for index, p in enumerate(stored)}
    named = [position.get(p.name.rpartition("::")[2], -1) for p in present]
    if sorted(named) == list(range(len(stored))):
        orders: Iterable[Sequence[int]] = [named]
    else:
        orders = itertools.islice(itertools.permutations(range(len(stored))), _MOST_ORDERS)
    for order in orders:
        arrangement = np.concatenate([columns[index] for index in order])
        if [constraints[column] for column in arrangement] == wanted:
            yield arrangement


def verify(
    fingerprint: Fingerprint | None, prior: PowerPrior, labels: Sequence[str] | None
) -> tuple[Probe, Array]:
    """Raise unless this is the prior that was fitted. Returns a probe and the points for it."""
    probe = Probe(prior)
    if fingerprint is None:
        # Fitted to plain draws: there is nothing to compare, but later changes can still be seen.
        near = jittered(prior.space.start, np.random.default_rng(0), each=2)[:6]
        return probe, _constrained(prior, near)
    present = _describe(prior, probe)
    problem = (
        f"it was fitted to the parameters {_show(fingerprint.parameters)}, and this history has "
        f"{_show(present)}"
    )
    for attempt, columns in enumerate(_arrangements(fingerprint.parameters, present)):
        points = fingerprint.points[:, columns]
        difference = _difference(fingerprint, probe.values(points), prior, labels)
        if difference is None:
            return probe, points
        if attempt == 0:  # the likeliest arrangement gives the message
            problem = difference
    raise ValueError(f"The normalizer does not belong to this model: {problem}. {_REMEDY}")


def _show(parameters: Sequence[Parameter]) -> str:
    return ", ".join(
        f"{p.name!r} (size {p.size}{', ' + p.constraint if p.constraint else ''})"
        for p in parameters
    )


def _difference(
    fingerprint: Fingerprint, values: Array, prior: PowerPrior, labels: Sequence[str] | None
) -> str | None:
    """Say how a probe's values differ from the fingerprint, or return None if they agree."""
    if not agree(values[:, _PRIOR], fingerprint.log_prior).all():
        return f"the prior of {listed(rv.name for rv in prior.parameters)} has changed"
    support = fingerprint.support
    if support is not None and not agree(values[:, _SUPPORT], support).all():
        bounded = [rv.name for rv in prior.parameters if constraint_of(prior.model, rv)]
        return f"the bounds of {listed(bounded)} have changed"
    stored = fingerprint.log_likelihood
    for source, found in enumerate(values[: len(stored), _SOURCES].T):
        if agree(found, stored[:, source]).all():
            continue
        which = f" of source {labels[source]!r}" if labels else ""
        shift = found - stored[:, source]
        if agree(found - shift[0], stored[:, source]).all():
            return (
                f"the historical log likelihood{which} differs by the constant {shift[0]:.4g}, "
                "which changes C(a0) too"
            )
        return f"the historical data, weights or likelihood{which} have changed"
    return None
