"""Trials that are drawn under many scenarios in turn, each with its likelihood under them all."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_npp.basics.types import Array
from pymc_npp.design.data.flow import DataFlow
from pymc_npp.design.plan.looks import Seen
from pymc_npp.design.plan.scenarios import Scenario
from pymc_npp.model.graphs.evaluator import Evaluator
from pymc_npp.model.graphs.running import stabilized
from pymc_npp.model.graphs.tools import frozen, substitute, summed


class Likelihood:
    """The current log likelihood, from the parameters that a plan takes, laid end to end."""

    def __init__(self, flow: DataFlow, seen: Seen, shapes: dict[str, tuple[int, ...]]) -> None:
        self._shapes = shapes
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes.values())]).tolist()
        self.places = dict(zip(shapes, map(slice, ends[:-1], ends[1:]), strict=True))
        x = pt.vector("x", shape=(ends[-1],), dtype="float64")
        memo = {flow.model[name]: x[at].reshape(shapes[name]) for name, at in self.places.items()}
        [total] = frozen(substitute([summed(flow.rows(seen))], memo))
        sized = {s.input: s.input.type.clone(shape=s.placeholder.shape)() for s in flow.slots}
        total = clone_replace(total, sized, rebuild_strict=False)
        self._evaluator = Evaluator(x, list(sized.values()), stabilized([total]))

    def named(self, point: Array) -> dict[str, Array]:
        return {name: point[at].reshape(self._shapes[name]) for name, at in self.places.items()}

    def __call__(self, points: Array, data: Sequence[Array]) -> Array:
        return self._evaluator(points, *data)[0]


class Spread:
    """The true values of some scenarios, as points. It holds no model, so it can be pickled."""

    def __init__(self, likelihood: Likelihood, scenarios: Sequence[Scenario]) -> None:
        self.likelihood = likelihood
        places = likelihood.places
        self._first = np.array(
            [
                np.concatenate([each.values[name][0].ravel() for name in places])
                for each in scenarios
            ]
        )
        self._drawn = [
            (row, at, each.values[name])
            for row, each in enumerate(scenarios)
            for name, at in places.items()
            if len(each.values[name]) > 1
        ]

    def __len__(self) -> int:
        return len(self._first)

    def points(self, rng: np.random.Generator) -> Array:
        """A row for each scenario. One random number picks the draw of all that have draws."""
        points, share = self._first.copy(), rng.random()
        for row, at, draws in self._drawn:
            points[row, at] = draws[int(share * len(draws))].ravel()
        return points
