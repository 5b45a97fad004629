"""Which data change from trial to trial, and which terms of the model read them.

This is worked out once, from the graph. Simulation, looks, predictions and exact sums all ask it.
What cannot be placed is refused by name.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pytensor.tensor as pt

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph
from pymc_npp.design.plan.looks import Seen, current_parts
from pymc_npp.model.graphs.densities import log_density
from pymc_npp.model.graphs.dependence import entries_read, moved_from
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.subset import take_rows
from pymc_npp.model.graphs.tools import reached, substitute, summed
from pymc_npp.model.reading.observed import Observation, shape_of
from pymc_npp.model.reading.power_model import Borrowing
from pymc_npp.model.reading.space import at_start
from pymc_npp.model.writing.guard import frozen_readers


@dataclass(eq=False)
class Slot:
    """An outcome or a pm.Data that has a new value in each trial."""

    name: str
    input: Graph  # stands for that value
    placeholder: Array  # what the model holds
    outcome: Observation | None = None
    home: Graph = None  # the pm.Data that it is, or that holds it
    positions: Array | None = None  # of an outcome in its flattened pm.Data
    present: Graph = None  # an input that marks the outcomes which are not missing
    restored: Array | None = None  # entries that only the history or the prior reads
    unchanging: Array | None = None  # entries that both the past and the current rows read


class DataFlow:
    """The slots of a model, and its current likelihood as a function of their values.

    Attributes
    ----------
    supplied, drawn : list of Slot
        What `simulate` returns, and the outcomes that are left to the model.
    inputs : list of Graph
        The value of each of those, and then their masks. A trial's data are in this order.
    terms : dict
        Each current variable and Potential, with its log likelihood in terms of the inputs.
    """

    def __init__(
        self,
        borrowing: Borrowing,
        supplied: Collection[str],
        others: Sequence[Graph],
        masked: Collection[str] = (),
        kept: Collection[str] = (),
    ) -> None:
        """`supplied` names what `simulate` returns, and `masked` those of them with gaps.

        `others` are the graphs that an analysis reads besides the likelihood. The terms named in
        `kept` keep their own data in every trial.
        """
        self.borrowing = borrowing
        self.model = borrowing.model
        self._outcomes = {found.name: found for found in borrowing.observations}
        # The likelihoods first get values of their own, apart from any data that they read.
        self._own = {name: found.data.type() for name, found in self._outcomes.items()}
        self._logps = {name: self._open_logp(name) for name in self._outcomes}
        self._logps |= {each.name: each for each in borrowing.potentials("current")}
        self._logps = {name: logp for name, logp in self._logps.items() if name not in kept}
        self.slots: list[Slot] = []
        self._readers = [*self._logps.values(), *others]
        self.supplied = [self._supplied(name, name in masked) for name in supplied]
        given = [slot.home for slot in self.supplied if slot.outcome is None]
        changing = [found for found in self._outcomes.values() if found.name not in kept]
        # These outcomes follow from a pm.Data that is supplied, and so need no slot.
        derived = [found for found in changing if set(self._homes(found)) & set(given)]
        if both := [found.name for found in derived if found.name in supplied]:
            raise ValueError(
                f"simulate returned both {listed(both)} and the pm.Data behind it. Drop one."
            )
        self.drawn = [self._slot(f) for f in changing if not (f in derived or f.name in supplied)]
        self.slots = [*self.supplied, *self.drawn]
        self.inputs = [slot.input for slot in self.slots]
        self.inputs += [slot.present for slot in self.slots if slot.present is not None]
        self._require_apart(derived)
        for slot in self.slots:
            self._check_past(slot)
        self.terms = {
            name: found if name in kept else self._term(name, found)
            for name, found in current_parts(borrowing).items()
        }
        self.order = self._drawing_order()

    def reads(self, graphs: Sequence[Graph], variable: Graph, cut: Graph = None) -> Array | None:
        """Mark the entries of a variable that some graphs read, or return None if there is none.

        What they read only by way of `cut` does not count.
        """
        blockers = [rv for rv in self.model.basic_RVs if rv is not variable]
        if cut is not None:
            blockers.append(cut)
        if variable not in reached(graphs, [variable, *blockers]):
            return None
        known = {self._own[name]: found.data for name, found in self._outcomes.items()}
        for slot in self.slots:
            known[slot.input] = pt.constant(slot.placeholder)
            if slot.present is not None:
                known[slot.present] = pt.ones(slot.present.type.shape, dtype=bool)
        closed = substitute([entries_read(summed(graphs), variable, blockers)], known)
        mask = value_of(at_start(self.model, closed)[0])
        return mask if mask.any() else None

    def express(self, graphs: Sequence[Graph], cut: Collection[Graph] = ()) -> list[Graph]:
        """Rewrite graphs in terms of the inputs, looking no further back than `cut`."""
        return self.given(graphs, {slot: slot.input for slot in self.slots}, cut)

    def given(
        self, graphs: Sequence[Graph], values: Mapping[Slot, Graph], cut: Collection[Graph]
    ) -> list[Graph]:
        """Put values for some slots wherever the model reads them."""
        memo = {variable: variable for variable in [*self.model.free_RVs, *cut]}
        for slot, value in values.items():
            if slot.outcome is None:
                memo[slot.home] = value
                continue
            memo[slot.outcome.variables[0]] = value
            if slot.home is None:
                memo[slot.outcome.data] = value
            elif slot.positions is not None:
                whole: Graph = memo.get(slot.home, slot.home)
                flat = pt.set_subtensor(whole.ravel()[slot.positions], pt.flatten(value))
                shape = slot.home.get_value().shape
                memo[slot.home] = pt.specify_shape(flat.reshape(shape), shape)
        changing = [slot.outcome for slot in self.slots]
        for found in self._outcomes.values():
            if found not in changing:
                memo[found.variables[0]] = substitute([found.data], dict(memo))[0]
        return substitute(graphs, memo)

    def rows(self, seen: Seen) -> list[Graph]:
        """The log likelihood of some entries of each term."""
        return [self.terms[name].select(entries, None) for name, entries in seen.items()]

    def outcomes_in(self, slot: Slot, seen: Seen) -> Array:
        """Mark the values of an outcome that have arrived."""
        assert slot.outcome is not None
        mask = np.zeros(slot.placeholder.shape, dtype=bool)
        rows = slot.outcome.dist_rows
        if slot.name in seen:
            mask[... if rows is None else rows[seen[slot.name]]] = True
        return mask

    def require_arrived(self, seen: Seen, what: str) -> None:
        """Raise if the rows seen read an outcome that is still to come."""
        for slot in (slot for slot in self.slots if slot.outcome is not None):
            others = self.rows({name: at for name, at in seen.items() if name != slot.name})
            read = self.reads(others, slot.input)
            if read is not None and (read & ~self.outcomes_in(slot, seen)).any():
                raise ValueError(
                    f"{what} has outcomes that depend on rows of {slot.name!r} which have not "
                    f"arrived. Name those rows of {slot.name!r} too."
                )

    def _open_logp(self, name: str) -> Graph:
        """The log likelihood of an outcome, at a value of its own in place of its data."""
        found, value = self._outcomes[name], self._own[name]
        if found.dist is None:
            return substitute([found.logp], {found.data: value})[0]
        return log_density(found.dist, value, self.model.basic_RVs)

    def _supplied(self, name: str, is_masked: bool) -> Slot:
        if name in self._outcomes:
            slot = self._slot(self._outcomes[name])
            if is_masked:
                slot.present = pt.tensor(dtype="bool", shape=self._logp_shape(name))
            return slot
        graphs = [*self._readers, *(found.data for found in self._outcomes.values())]
        found = reached(graphs, [*self.model.data_vars, *self.model.free_RVs])
        mutable = {v.name: v for v in found if v in self.model.data_vars}
        if name not in mutable:
            raise ValueError(
                f"simulate returned {name!r}, which is not current data. It can return: "
                f"{listed([*self._outcomes, *mutable])}. Covariates must be pm.Data to change."
            )
        return Slot(name, mutable[name].type(), value_of(mutable[name]), home=mutable[name])

    def _logp_shape(self, name: str) -> tuple[int, ...]:
        logp = substitute([self._logps[name]], {self._own[name]: self._outcomes[name].data})[0]
        return shape_of(self.model, logp)

    def _homes(self, found: Observation) -> list[Graph]:
        """The pm.Data that an outcome is observed through. In y - baseline, that is y."""
        if (root := moved_from(found.data)) is not None:
            return [root] if root in self.model.data_vars else []
        roots = reached([found.data], self.model.data_vars)
        return [root for root in roots if not self._is_read_elsewhere(root, found)] or roots

    def _is_read_elsewhere(self, data: Graph, found: Observation) -> bool:
        """Whether the model reads a pm.Data other than as the values of this outcome."""
        return self.reads(self._readers, data, cut=found.data) is not None

    def _positions(self, found: Observation, home: Graph) -> Array:
        """Where each value of an outcome lies in its flattened pm.Data."""
        shape = home.get_value().shape
        numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape).astype(home.dtype)
        [taken] = substitute([found.data], {home: pt.constant(numbers)})
        return value_of(taken).astype(int).ravel()

    def _slot(self, found: Observation) -> Slot:
        slot = Slot(found.name, found.data.type(), value_of(found.data), found)
        homes = self._homes(found)
        if homes and moved_from(found.data) is not None:
            [slot.home] = homes
            positions = self._positions(found, slot.home)
            read = self.reads(self._readers, slot.home)
            if read is not None and read.flat[positions].any():
                slot.positions = positions
            return slot
        if names := [v.name for v in homes if self._is_read_elsewhere(v, found)]:
            raise ValueError(
                f"{found.name!r} is observed as a function of {listed(names)}, which the model "
                f"reads elsewhere too, so new outcomes do not give its values. Return "
                f"{listed(names)} from simulate."
            )
        return slot

    def _require_apart(self, derived: Sequence[Observation]) -> None:
        """Outcomes may share a placeholder, unless it is read or supplied."""
        for home in self.model.data_vars:
            sharing = [s.outcome for s in self.slots if s.home is home and s.positions is not None]
            sharing += [found for found in derived if moved_from(found.data) is home]
            taken = [np.unique(self._positions(found, home)) for found in sharing if found]
            if len(taken) > 1 and np.bincount(np.concatenate(taken)).max() > 1:
                raise ValueError(
                    f"{home.name!r} holds the outcomes of {listed(f.name for f in sharing if f)} "
                    "at once, so it has no one value in a trial. Give each a pm.Data of its own."
                )

    def _check_past(self, slot: Slot) -> None:
        """The prior and the history stay as they are, so they must read nothing that changes."""
        model, found = self.model, slot.outcome
        priors = [v for rv in model.free_RVs for v in rv.owner.inputs if hasattr(v, "sum")]
        priors += self.borrowing.potentials("prior")
        history = [term.log_likelihood for term in self.borrowing.terms]
        if found is not None:
            variables = [found.variables[0]]
            if slot.home is None:
                variables += self._homes(found)
            if any(self.reads([*priors, *history], v) is not None for v in variables):
                raise _read_by_the_past(slot.name, "a prior or the history")
        if slot.home is None:
            return
        by_prior, by_history = self._read_in_the_past(slot.home, priors, history)
        if not (by_prior | by_history).any():
            return
        # Two studies may share one placeholder or covariate, of which each then has its own copy.
        rows = by_history.shape[:1]
        counts = [shape_of(model, graph)[:1] for graph in history]
        lengths = [(each.row_count,) for each in current_parts(self.borrowing).values()]
        is_copied = by_history.size == 1 or (rows in counts and rows in lengths)
        past = by_prior if is_copied else by_prior | by_history
        if found is None:
            graphs = [*self._readers, *(each.data for each in self._outcomes.values())]
            read = self.reads(graphs, slot.home)
            now = np.zeros_like(past) if read is None else read
            slot.restored = past & ~now
            slot.unchanging = past & now
        elif past.flat[self._positions(found, slot.home)].any():
            raise _read_by_the_past(slot.home.name, "a prior" if by_prior.any() else "the history")

    def _read_in_the_past(
        self, data: Graph, priors: Sequence[Graph], history: Sequence[Graph]
    ) -> tuple[Array, Array]:
        """Mark the entries of a pm.Data that the priors read, and those that the history reads."""
        by_prior = np.zeros(data.get_value().shape, dtype=bool)
        by_history = by_prior.copy()
        readings = [(priors, history, data), *frozen_readers(data)]
        for prior_graphs, history_graphs, variable in readings:
            for mask, readers in [(by_prior, prior_graphs), (by_history, history_graphs)]:
                read = self.reads(readers, variable)
                if read is not None:
                    mask |= read
        return by_prior, by_history

    def _term(self, name: str, found: Observation) -> Observation:
        """A current term, with its log likelihood in terms of the inputs."""
        [logp] = self.express([self._logps[name]])
        if name not in self._outcomes:
            return replace(found, logp=logp)
        slot = next((slot for slot in self.slots if slot.outcome is self._outcomes[name]), None)
        value = self.express([found.data])[0] if slot is None else slot.input
        if slot in self.drawn and found.dist is None:
            raise ValueError(
                f"{name!r} has missing outcomes on several axes, so it cannot be drawn. Put the "
                "data in long form, with one outcome a row."
            )
        [logp] = substitute([logp], {self._own[name]: value})
        if slot is not None and slot.present is not None:
            logp = pt.switch(slot.present, logp, 0)
        if found.dist_rows is not None and len(found.dist_rows) < len(value_of(found.data)):
            logp = take_rows(logp, found.dist_rows)
        return replace(found, logp=logp)

    def _drawing_order(self) -> list[Slot]:
        """Each drawn outcome comes after those that it reads."""
        logps = dict(zip(self._logps, self.express(list(self._logps.values())), strict=True))
        for slot in (slot for slot in self.slots if slot.present is not None):
            if self.reads(list(logps.values()), slot.input) is not None:
                raise ValueError(
                    f"simulate returned {slot.name!r} with missing values, but other outcomes "
                    "depend on it. Return it whole."
                )
        needs = {
            slot: [s for s in self.drawn if self.reads([logps[slot.name]], s.input) is not None]
            for slot in self.drawn
        }
        try:
            return list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            names = listed(dict.fromkeys(slot.name for slot in error.args[1]))
            raise ValueError(
                f"The distribution of {names} reads its own outcomes, so the model cannot draw "
                "them. Return them from simulate."
            ) from None


def _read_by_the_past(name: str, reader: str) -> ValueError:
    return ValueError(
        f"{name!r} holds current outcomes, and {reader} reads them, so it would change from trial "
        "to trial. Write that part with fixed numbers."
    )
