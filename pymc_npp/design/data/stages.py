"""The model at one analysis of a trial, as functions of its parameters and the trial's data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pymc_npp.analysis.conflict import likelihood_ratio
from pymc_npp.analysis.likelihood_ratio import p_values
from pymc_npp.analysis.quantity import DatasetLayout, posterior_variables
from pymc_npp.backend.graphs import Graph, frozen, reached
from pymc_npp.backend.sampler import LogDensity
from pymc_npp.common import LOG_LIKELIHOOD_FLOOR, Array
from pymc_npp.design.data.flow import DataFlow
from pymc_npp.design.plan.looks import Seen, patients_in
from pymc_npp.reading.density import Density
from pymc_npp.reading.families import require_starts
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.space import Space
from pymc_npp.reading.variables import given_data, needed_parameters

Data = Sequence[Array]


def analysed_variables(borrowing: Borrowing) -> list[Graph]:
    """What a rule may see, other than a0."""
    imputed = [variable for found in borrowing.observations for variable in found.variables[1:]]
    variables = posterior_variables(borrowing.model, without=imputed)
    return [variable for variable in variables if variable not in borrowing.discount_variables]


def entangles_a0(borrowing: Borrowing, quantity: Sequence[Graph]) -> bool:
    """Whether anything but the history depends on a0, which then cannot be integrated apart."""
    graphs = [*analysed_variables(borrowing), *quantity, borrowing.current]
    needed = needed_parameters(borrowing.model, [*graphs, *borrowing.potentials("prior")])
    return any(variable in needed for variable in borrowing.discount_variables)


class Stage:
    """Its density has one term for all but the history, and then one for each source.

    With `joint`, a0 is among the parameters, and there is one term. It holds graphs whose densities
    are already derived, so that a worker needs nothing that is registered in this process.
    """

    def __init__(
        self,
        flow: DataFlow,
        seen: Seen,
        quantity: Sequence[Graph],
        joint: bool,
        tests: bool = False,
    ) -> None:
        """With `tests`, it can check each source for conflict with the data."""
        borrowing, model, self._inputs = flow.borrowing, flow.model, flow.inputs
        current = pt.add(0.0, pt.zeros(()), *(term.sum() for term in flow.rows(seen)))
        variables = analysed_variables(borrowing)
        a0 = [] if borrowing.a0 is None else [borrowing.a0]
        self.layout = DatasetLayout(model, [*variables, *a0])
        self.a0_shape = (len(borrowing.labels or ()),) * a0[0].ndim if a0 and not joint else None
        variables += a0 if joint else []

        potentials = borrowing.potentials("prior")
        potentials += list(dict.fromkeys(term.potential for term in borrowing.terms if joint))
        sources = [] if joint else borrowing.history.log_likelihoods
        needed = [*variables, *potentials, *sources, borrowing.current]
        self.space = Space(model, needed_parameters(model, needed))
        shaping = given_data(model, potentials)
        fixed = pt.add(self.space.log_prior(), *(term.sum() for term in shaping))
        fixed, *history = frozen([fixed, *sources], blockers=model.free_RVs)
        shapes = {mask: mask.type.shape for mask in self._inputs}
        shapes |= {slot.input: slot.placeholder.shape for slot in flow.slots}
        self.density = Density(self.space, [fixed + current, *history], shapes)
        self.likelihood = Density(self.space, [current], shapes)
        self.sources, self.structure = len(history), self.density.structure

        self.conflict = None
        if tests:
            apart = Density(self.space, [fixed, current, *history], shapes)
            self.conflict = likelihood_ratio(
                borrowing, apart, flow.rows(seen), self._inputs, patients_in(borrowing, seen)
            )

        self._variables, self._quantity = flow.express(variables), flow.express(quantity)
        self.has_quantity, self.claims = bool(quantity), len(quantity) or 1
        reported = reached([*self._variables, *self._quantity], self._inputs)
        read = reached([current], self._inputs) + reported
        self.used = [index for index, variable in enumerate(self._inputs) if variable in read]
        # Then data with proportional likelihoods have the same results.
        self.needs_only_likelihood = not reported

    @cached_property
    def variables(self) -> Callable[..., list[Array]]:
        return self.space.evaluator(self._variables, self._inputs)

    @cached_property
    def quantity(self) -> Callable[..., list[Array]]:
        return self.space.evaluator(self._quantity, self._inputs)

    def given(self, data: Data, claim: int = 0) -> "Conditioned":
        return Conditioned(self, data, claim)


@dataclass(frozen=True)
class Conditioned:
    """A stage with its data: the `Problem` that the posterior's files solve."""

    stage: Stage
    data: Data
    claim: int = 0  # the element of the quantity

    def terms(self, points: Array) -> Array:
        terms = self.stage.density.evaluate(points, None, self.data)[0]
        return np.maximum(terms.T, LOG_LIKELIHOOD_FLOOR)

    def slopes(self, points: Array, a0: Array) -> tuple[Array, Array]:
        terms, gradients = self.stage.density.evaluate(points, np.append(1.0, a0), self.data)
        assert gradients is not None
        return np.maximum(terms, LOG_LIKELIHOOD_FLOOR), gradients

    def at(self, a0: Array) -> LogDensity:
        # Compiled from the first trial, so that no result depends on how many came before.
        self.stage.density.expect_long_run()
        return self.stage.density.at(np.append(1.0, a0), self.data)

    def starts(self, a0: Array, rng: np.random.Generator) -> Array:
        return require_starts(self.stage.density, np.append(1.0, a0), rng, self.data)

    def is_improper(self, point: Array, a0: Array) -> bool:
        return self.stage.density.is_level(point, np.append(1.0, a0), self.data)

    def conflict(self, point: Array, spread: Array) -> list[float]:
        assert self.stage.conflict is not None
        return p_values(self.stage.conflict.tests(point, spread, self.data))

    def quantity(self, points: Array) -> Array | None:
        return (
            self.stage.quantity(points, *self.data)[self.claim] if self.stage.has_quantity else None
        )

    def variables(self, points: Array) -> list[Array]:
        return self.stage.variables(points, *self.data)

    def dataset(self, variables: list[Array], a0: Callable[[], Array]) -> xr.Dataset:
        if (shape := self.stage.a0_shape) is not None:
            variables = [*variables, a0().reshape(-1, *shape)]
        return self.stage.layout.dataset(variables)

    def work(self, point: Array) -> int:
        return self.stage.density.work(point, self.data)
