"""The model at one analysis of a trial, as functions of its parameters and the trial's data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pymc_npp.analysis.conflict import likelihood_ratio
from pymc_npp.analysis.likelihood_ratio import p_values
from pymc_npp.analysis.quantity import DatasetLayout, posterior_variables
from pymc_npp.basics.nuts import LogDensity
from pymc_npp.basics.types import LOG_LIKELIHOOD_FLOOR, Array, Graph
from pymc_npp.design.data.flow import DataFlow
from pymc_npp.design.plan.looks import Seen, patients_in
from pymc_npp.model.graphs.evaluator import Evaluator
from pymc_npp.model.graphs.groups import Groups
from pymc_npp.model.graphs.single import LARGEST_ROUNDING, WIDE
from pymc_npp.model.graphs.tools import frozen, reached, summed
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.space import Space
from pymc_npp.model.reading.targets import require_starts
from pymc_npp.model.reading.variables import given_data, needed_parameters

Data = Sequence[Array]

_PRIOR_DRAWS = 24
_SHARE_FOR_SINGLE = 0.7  # of the trials that single precision must get right, to be worth using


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
    """The model as one analysis sees it.

    Its density has one term for all but the history, and then one for each source. With `joint`, a0
    is among the parameters, and there is only one term. The densities are derived here, so that a
    worker needs nothing that is registered in this process.
    """

    def __init__(
        self,
        flow: DataFlow,
        seen: Seen,
        quantity: Sequence[Graph],
        joint: bool,
        tests: bool = False,
        forgets: bool = False,
        condensing: Callable[[Mapping[str, Array]], dict[str, Array]] | None = None,
    ) -> None:
        """With `tests`, it can check each source for conflict with the data.

        With `forgets`, it has no history, nor any parameter that only the history needs. With
        `condensing`, its densities take the few rows that this makes of a trial's data.
        """
        self.forgets = forgets
        borrowing, model = flow.borrowing, flow.model
        self._inputs = flow.inputs
        self._condensing, self._names = condensing, [slot.name for slot in flow.slots]
        current = summed(flow.rows(seen))
        variables = analysed_variables(borrowing)
        a0 = [] if borrowing.a0 is None else [borrowing.a0]
        if forgets:
            kept = needed_parameters(model, [borrowing.current, *quantity])
            variables, a0 = [v for v in variables if {*reached([v], model.free_RVs)} <= {*kept}], []
        self.layout = DatasetLayout(model, [*variables, *a0])
        potentials = borrowing.potentials("prior")
        self.a0_shape: tuple[int, ...] | None = None  # of an a0 that is integrated apart
        sources: Sequence[Graph] = []
        if joint:
            variables += a0
            potentials += list(dict.fromkeys(term.potential for term in borrowing.terms))
        elif not forgets:
            sources = borrowing.history.log_likelihoods
            if borrowing.a0 is not None:
                self.a0_shape = (len(borrowing.labels or ()),) if borrowing.a0.ndim else ()

        needed = [*variables, *potentials, *sources, borrowing.current]
        self.space = Space(model, needed_parameters(model, needed))
        shaping = given_data(model, potentials)
        fixed = pt.add(self.space.log_prior(), *(term.sum() for term in shaping))
        fixed, *history = frozen([fixed, *sources], blockers=model.free_RVs)
        shapes = {mask: mask.type.shape for mask in self._inputs}
        held = self._condensed([slot.placeholder for slot in flow.slots])
        shapes |= {slot.input: each.shape for slot, each in zip(flow.slots, held, strict=True)}
        self.density = Density(self.space, [fixed + current, *history], shapes)
        self.likelihood = Density(self.space, [current], shapes)
        self.sources = len(history)
        self.structure = self.density.structure

        self.conflict = None
        if tests:
            apart = Density(self.space, [fixed, current, *history], shapes)
            self.conflict = likelihood_ratio(
                borrowing, apart, flow.rows(seen), self._inputs, patients_in(borrowing, seen)
            )

        self._variables = flow.express(variables)
        self._quantity = flow.express(quantity)
        self.has_quantity = bool(quantity)
        self.claims = max(len(quantity), 1)
        reported = reached([*self._variables, *self._quantity], self._inputs)
        read = reached([current], self._inputs) + reported
        self.used = [index for index, variable in enumerate(self._inputs) if variable in read]
        # If nothing reported reads the data, those with proportional likelihoods fare alike.
        self.needs_only_likelihood = not reported

    @cached_property
    def variables(self) -> Callable[..., list[Array]]:
        return self.space.evaluator(self._variables, self._inputs)

    @cached_property
    def quantity(self) -> Evaluator:
        stacked = pt.stack([each.astype("float64") for each in self._quantity])
        return self.space.evaluator([stacked], self._inputs)

    @cached_property
    def prior_draws(self) -> Array:
        draws = self.space.draw_prior(_PRIOR_DRAWS, np.random.default_rng(0))
        return np.empty((0, len(self.space.start))) if draws is None else draws

    def _condensed(self, data: Data) -> Data:
        if self._condensing is None:
            return data
        few = self._condensing(dict(zip(self._names, data, strict=True)))
        return [few[name] for name in self._names]

    def accepts(self, data: Data) -> bool:
        try:
            self.density.evaluate(self.space.start[None], None, self._condensed(data))
        except Exception:  # the user's model may raise anything
            return False
        return True

    def given(self, data_sets: Sequence[Data]) -> "Conditioned":
        return Conditioned(self, [self._condensed(data) for data in data_sets])


@dataclass(frozen=True)
class Conditioned:
    """A stage with the data of some trials: the `Problem` that the posterior's files solve.

    A trial for which the grouped evaluation is not finite, or not precise, is evaluated alone.
    """

    stage: Stage
    data: Sequence[Data]
    single: bool = False
    claim: int = 0  # the element of the quantity
    _functions: dict[Groups, Callable[..., Array]] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return len(self.data)

    def using(self, single: bool, claim: int = 0) -> "Conditioned":
        return replace(self, single=single, claim=claim)

    def _of(self, groups: Groups) -> Callable[..., Array]:
        """The function that evaluates some graphs for many of these trials at once."""
        if groups not in self._functions:
            self._functions[groups] = groups.given(self.data)
        return self._functions[groups]

    def _rounded(self, trials: Array, points: Array, checked: slice) -> tuple[Array, Array]:
        """The terms in single precision, and whether they are right at some of the points."""
        double = self._of(self.stage.density.terms_in_groups(False))
        single = self._of(self.stage.density.terms_in_groups(True))
        terms = single(trials, points)
        with np.errstate(invalid="ignore"):
            gaps = np.abs(terms[..., checked] - double(trials, points[..., checked]))
        return terms, gaps.max(axis=(1, 2)) < LARGEST_ROUNDING

    def suits_single(self, trials: Array, points: Array) -> bool:
        _, is_right = self._rounded(trials, points, slice(None))
        is_precise = is_right.mean() > _SHARE_FOR_SINGLE
        return bool(is_precise and self.stage.density.terms_in_groups().width >= WIDE)

    def terms(self, trials: Array, points: Array) -> Array:
        density = self.stage.density
        if self.single:
            count = points.shape[2]
            near_each_end = slice(count // 8, None, 3 * count // 4)
            terms, is_right = self._rounded(trials, points, near_each_end)
            terms[~is_right] = np.nan
        else:
            terms = self._of(density.terms_in_groups())(trials, points)
        for at in _not_finite(terms):
            terms[at] = self.terms_alone(trials[at], points[at].T)
        return np.maximum(terms, LOG_LIKELIHOOD_FLOOR)

    def slopes(self, trials: Array, points: Array, a0: Array) -> tuple[Array, Array]:
        density = self.stage.density
        powers = np.insert(a0, 0, 1, axis=1)  # of each term
        repeated = np.broadcast_to(powers[..., None], (*powers.shape, points.shape[2]))
        found = self._of(density.slopes_in_groups(self.single))(trials, points, repeated)
        for at in _not_finite(found):
            parts = density.evaluate(points[at].T, powers[at], self.data[trials[at]])
            found[at] = np.hstack(parts).T
        terms, slopes = found[:, : density.size], found[:, density.size :]
        return np.maximum(terms, LOG_LIKELIHOOD_FLOOR), slopes

    def quantity(self, trials: Array, points: Array) -> Array | None:
        if not self.stage.has_quantity:
            return None
        found = self._of(self.stage.quantity.in_groups())(trials, points)
        for at in _not_finite(found):
            found[at] = self.stage.quantity(points[at].T, *self.data[trials[at]])[0].T
        return found[:, self.claim]

    def likelihood(self, points: Array) -> Array:
        """The current log likelihood of every trial, at the same points."""
        repeated = np.broadcast_to(points, (self.count, *points.shape))
        density = self.stage.likelihood
        if density.terms_in_groups().is_possible:
            return self._of(density.terms_in_groups())(np.arange(self.count), repeated)[:, 0]
        return np.array([density.evaluate(points.T, None, data)[0][:, 0] for data in self.data])

    def terms_alone(self, trial: int, points: Array) -> Array:
        terms = self.stage.density.evaluate(points, None, self.data[trial])[0]
        return np.maximum(terms.T, LOG_LIKELIHOOD_FLOOR)

    def at(self, trial: int, a0: Array) -> LogDensity:
        # Compiled from the first trial, so that no result depends on how many came before.
        self.stage.density.expect_long_run()
        return self.stage.density.at(np.append(1.0, a0), self.data[trial])

    def starts(self, trial: int, a0: Array, rng: np.random.Generator) -> Array:
        return require_starts(self.stage.density, np.append(1.0, a0), rng, self.data[trial])

    def prior_draws(self) -> Array:
        return self.stage.prior_draws

    def is_improper(self, trial: int, point: Array, a0: Array) -> bool:
        return self.stage.density.is_level(point, np.append(1.0, a0), self.data[trial])

    def conflict(self, trial: int, point: Array, spread: Array) -> list[float]:
        assert self.stage.conflict is not None
        return p_values(self.stage.conflict.tests(point, spread, self.data[trial]))

    def variables(self, trial: int, points: Array) -> list[Array]:
        return self.stage.variables(points, *self.data[trial])

    def dataset(self, variables: list[Array], a0: Callable[[], Array]) -> xr.Dataset:
        if (shape := self.stage.a0_shape) is not None:
            variables = [*variables, a0().reshape(-1, *shape)]
        return self.stage.layout.dataset(variables)

    def work(self, point: Array) -> int:
        return self.stage.density.work(point, self.data[0])


def _not_finite(values: Array) -> list[int]:
    """The positions of the trials that have a value which is not finite."""
    return list(np.flatnonzero(~np.isfinite(values).all(axis=(1, 2))))
