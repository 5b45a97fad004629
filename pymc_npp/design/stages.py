"""The posterior at one analysis of a trial, for any current data."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_npp.analysis.quantity import DatasetLayout, posterior_variables
from pymc_npp.backend.graphs import Graph, frozen, reached, substitute
from pymc_npp.common import Array
from pymc_npp.design.looks import Seen, current_parts
from pymc_npp.design.trial_data import TrialData
from pymc_npp.reading.density import Density
from pymc_npp.reading.power_model import Borrowing
from pymc_npp.reading.space import Space
from pymc_npp.reading.variables import given_data, needed_parameters

Data = Sequence[Array]


def analysed_variables(borrowing: Borrowing) -> list[Graph]:
    """What a rule may see."""
    imputed = [variable for found in borrowing.observations for variable in found.variables[1:]]
    return posterior_variables(borrowing.model, without=imputed)


def entangles_a0(borrowing: Borrowing, quantity: Sequence[Graph]) -> bool:
    """Whether anything but the history depends on a0, which then cannot be integrated apart."""
    others = [v for v in analysed_variables(borrowing) if v is not borrowing.a0]
    graphs = [*others, *quantity, borrowing.current, *borrowing.potentials("prior")]
    return borrowing.a0 is not None and borrowing.a0 in needed_parameters(borrowing.model, graphs)


class Stage:
    """Its density has one term for all but the history, and then one for each source.

    With `joint`, a0 is among the parameters, and the terms are the prior with the history, and
    the current likelihood. It holds graphs whose densities are already derived, so that a worker
    needs nothing that is registered in this process.
    """

    def __init__(
        self,
        borrowing: Borrowing,
        data: TrialData,
        seen: Seen,
        quantity: Sequence[Graph],
        joint: bool,
    ) -> None:
        model, self.joint = borrowing.model, joint
        inputs = [variable.type() for variable in data.inputs]
        swap = {rv: rv for rv in model.free_RVs} | dict(zip(data.inputs, inputs, strict=True))
        parts = current_parts(borrowing)
        rows = [
            replace(parts[name], logp=substitute([parts[name].logp], swap)[0]).select(entries, None)
            for name, entries in seen.items()
        ]
        current = pt.add(0.0, pt.zeros(()), *(term.sum() for term in rows))
        self.used = [
            index for index, variable in enumerate(inputs) if reached([current], [variable])
        ]

        variables = [v for v in analysed_variables(borrowing) if joint or v is not borrowing.a0]
        potentials = borrowing.potentials("prior")
        potentials += list(dict.fromkeys(term.potential for term in borrowing.terms if joint))
        sources = [] if joint else borrowing.history.log_likelihoods
        needed = [*variables, *potentials, *sources, borrowing.current]
        self.space = Space(model, needed_parameters(model, needed))
        log_prior = self.space.log_prior()
        if reached([log_prior], data.inputs):
            raise ValueError(
                "A prior depends on current data that change from trial to trial. Give it "
                "constant parameters."
            )
        # Frozen, so that historical rows stacked with current ones stay as they are.
        shaping = frozen(given_data(model, potentials), blockers=model.free_RVs)
        fixed = pt.add(log_prior, *(term.sum() for term in shaping))
        history = frozen(sources, blockers=model.free_RVs)
        terms = [fixed, current] if joint else [fixed + current, *history]
        self.density = Density(self.space, terms, inputs)
        self.structure = self.density.structure
        self.likelihood = Density(self.space, [current], inputs)
        self.sources = len(history)

        extra = [] if joint or borrowing.a0 is None else [borrowing.a0]
        self.layout = DatasetLayout(model, [*variables, *extra])
        self.a0_shape = (
            tuple(len(borrowing.labels or ()) for _ in range(extra[0].ndim)) if extra else None
        )
        self._graphs = substitute(variables, swap), substitute(quantity, swap), inputs
        self.has_quantity = bool(quantity)
        self.a0_position = variables.index(borrowing.a0) if borrowing.a0 in variables else None

    @cached_property
    def variables(self) -> Callable[..., list[Array]]:
        return self.space.evaluator(self._graphs[0], self._graphs[2])

    @cached_property
    def quantity(self) -> Callable[..., list[Array]]:
        return self.space.evaluator(self._graphs[1], self._graphs[2])

    def terms(self, points: Array, data: Data) -> Array:
        """Return a row for the base, and one for each source. The floor keeps them finite."""
        terms = self.density.evaluate(points, None, data)[0].T
        return np.maximum(terms.sum(axis=0, keepdims=True) if self.joint else terms, -1e15)

    def powers(self, a0: Array) -> Array:
        return np.ones(2) if self.joint else np.concatenate([[1.0], a0])
