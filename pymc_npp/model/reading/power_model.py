"""Read a model that borrows, whether `borrow` made it or it was written by hand."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model, Roles
from pymc_npp.model.graphs.running import value_of
from pymc_npp.model.graphs.tools import summed
from pymc_npp.model.reading.discount import Discount, Labels
from pymc_npp.model.reading.history import (
    PowerPrior,
    full_name,
    gather_power_prior,
    parse_roles,
    role_of,
)
from pymc_npp.model.reading.markers import FoundTerm, TermInfo, discount_of, find_terms
from pymc_npp.model.reading.observed import Observation, data_name, is_joint_gap, observation
from pymc_npp.model.reading.patients import has_own_patients, patients_by_entry, share_an_outcome
from pymc_npp.model.reading.priors import Mass, mass_of
from pymc_npp.model.reading.variables import given_data, needed_parameters, require_model
from pymc_npp.normalizer.fitted import Normalizer


@dataclass(frozen=True, eq=False)
class Borrowing:
    """A model, with the historical terms that one a0 discounts."""

    model: Model
    terms: list[FoundTerm]
    a0: Graph | None  # None if it is fixed
    discount: Discount
    roles: dict[str, str]
    only: tuple[Graph, ...] | None = None  # the current terms that count, at an interim analysis

    @property
    def source_count(self) -> int:
        return self.discount.sources

    @property
    def discount_variables(self) -> list[Graph]:
        """A random a0, and the variables that only it is made of."""
        names = [] if self.a0 is None else self.discount.names(self.a0.name)
        return [self.model[name] for name in names if name in self.model.named_vars]

    @property
    def normalizer(self) -> Normalizer | None:
        """The C by which the model's density is divided."""
        return None if self.a0 is None else self.discount.normalizer

    @property
    def is_plain(self) -> bool:
        """Whether the model does not borrow, so that its one term is empty."""
        return self.terms[0].potential.name is None

    @property
    def labels(self) -> Labels:
        return self.discount.labels

    @property
    def fixed(self) -> Array:
        assert self.discount.values is not None
        return self.discount.values

    def at(self, a0: Array) -> "Borrowing":
        """The same, with these values of a fixed a0."""
        return replace(self, discount=replace(self.discount, values=a0))

    @cached_property
    def history(self) -> PowerPrior:
        """The power prior over the parameters that the history bears on."""
        return written_power_prior(self.model, self.terms, self.source_count, self.roles)

    @cached_property
    def observations(self) -> list[Observation]:
        """The current data, less any Potentials."""
        # PyMC 5's sample_posterior_predictive lists each observed variable once more.
        observed = [rv for rv in dict.fromkeys(self.model.observed_RVs) if discount_of(rv) is None]
        return [observation(self.model, data_name(self.model, rv)) for rv in observed]

    def potentials(self, role: str) -> list[Graph]:
        """The Potentials with this role, other than the terms of this history."""
        own = [term.potential for term in self.terms]
        normalized = [t.potential for t in find_terms(self.model) if t.is_random(self.model)]

        def its_role(potential: Graph) -> str:
            # Another normalized power prior is a prior.
            return (
                "prior" if potential in normalized else role_of(self.model, potential, self.roles)
            )

        return [p for p in self.model.potentials if p not in own and its_role(p) == role]

    @cached_property
    def parts(self) -> list[Observation]:
        """The current data, with any Potentials."""
        potentials = self.potentials("current")
        return [*self.observations, *(observation(self.model, each.name) for each in potentials)]

    @cached_property
    def current_terms(self) -> list[Graph]:
        return [found.logp for found in self.parts] if self.only is None else list(self.only)

    @cached_property
    def current(self) -> Graph:
        """The log likelihood of the current data."""
        return summed(self.current_terms)

    @property
    def has_current_data(self) -> bool:
        return bool(self.parts)

    def prior_over(self, graphs: Sequence[Graph]) -> PowerPrior:
        """Extend the power prior to all that the graphs use, and to every prior Potential."""
        potentials = self.potentials("prior")
        parameters = needed_parameters(self.model, [*self.history.parameters, *potentials, *graphs])
        if self.a0 is not None and set(self.discount_variables) & set(parameters):
            raise ValueError(
                f"Something other than the history depends on {self.a0.name!r}, so it cannot be "
                "varied alone. Use a quantity, priors and a likelihood that do not involve it."
            )
        return replace(self.history, parameters=parameters, prior_potentials=potentials)

    @cached_property
    def core(self) -> PowerPrior:
        """The part of the prior that forward sampling gets wrong; the rest follows from it."""
        free = [rv for rv in self.model.free_RVs if rv not in self.discount_variables]
        unnormalized = [rv for rv in free if mass_of(self.model, rv) is not Mass.ONE]
        return self.prior_over([rv for rv in unnormalized if not is_joint_gap(rv)])

    def historical_patients(self, weighted: bool = True) -> Array:
        """Each source's count, or NaN."""
        sizes = np.full(self.source_count, np.nan)
        for source in range(self.source_count):
            terms = [term for term in self.terms if term.info.source == source]
            if _can_be_added([term.info.grouped for term in terms]):
                sizes[source] = sum(_patients_of(term, weighted) for term in terms)
        return sizes

    def current_patients(self) -> list[Array] | None:
        """The count behind each entry of each current variable, or None if any is unknown."""
        observations = self.parts
        is_one_outcome = share_an_outcome(self.model, observations)
        rows = sum(found.row_count for found in observations)
        counts = []
        for found in observations:
            peers = rows - found.row_count if is_one_outcome else 0
            counts.append(patients_by_entry(self.model, found, peers))
        grouped = [has_own_patients(self.model, found) for found in observations]
        can_be_added = is_one_outcome or _can_be_added(grouped)
        if not can_be_added or any(c is None for c in counts):
            return None
        return [np.atleast_1d(value_of(count)) for count in counts]


def _patients_of(term: FoundTerm, weighted: bool) -> float | Array:
    if not weighted and term.info.unweighted:
        return term.info.unweighted
    return value_of(term.patients)


def _can_be_added(grouped: list[bool]) -> bool:
    """Several variables could be arms, or outcomes of the same patients, unless they are totals."""
    return len(grouped) == 1 or (bool(grouped) and all(grouped))


def read_borrowing(
    model: Model, name: str | None = None, potentials: Roles | None = None, plain: bool = False
) -> Borrowing:
    """Find the history that the a0 of this name discounts. With `plain`, there may be none."""
    require_model(model)
    root = model.root
    terms = find_terms(root)
    if not terms and plain and name is None:
        zero = pt.constant(0.0, dtype="float64")
        empty = FoundTerm(zero, TermInfo(None, 0, None, False), zero, zero[None], zero)
        none = Discount(values=np.zeros(1))
        return Borrowing(root, [empty], None, none, parse_roles(model, potentials))
    if not terms:
        raise ValueError(
            "This model does not borrow. Pass the model that borrow returns, one from a formula "
            "with historical=, or one whose history is written with power_likelihood. For the "
            "posterior of a model with no history, use sample_posterior."
        )
    group = _chosen_group(model, terms, name)
    terms = [term for term in terms if term.info.group == group]
    if group is None and len(terms) > 1:
        # Each term with a number for its a0, written by hand, is a source of its own.
        terms = [
            replace(term, info=replace(term.info, source=source, label=term.potential.name))
            for source, term in enumerate(terms)
        ]
    if terms[0].is_random(root):
        a0, discount = _random_a0(root, terms[0].info)
    else:
        a0, discount = None, _fixed_discount(root, terms)
    roles = known_roles(root, terms, discount.normalizer) | parse_roles(model, potentials)
    return Borrowing(root, terms, a0, discount, roles)


def _chosen_group(model: Model, terms: Sequence[FoundTerm], name: str | None) -> str | None:
    """The full name of the a0 that is meant: by default the only random one, or the only one."""
    root = model.root
    groups = list(dict.fromkeys(term.info.group for term in terms))
    random = [g for g in groups if g in root.named_vars and root.named_vars[g] in root.free_RVs]
    candidates = random or groups
    if name is None and len(candidates) == 1:
        return candidates[0]
    if name is not None and full_name(model, name) in groups:
        return full_name(model, name)
    raise ValueError(f"Say which a0 is meant, as name=. This model has: {listed(groups)}.")


def _random_a0(model: Model, info: TermInfo) -> tuple[Graph, Discount]:
    a0 = model.named_vars.get(info.group)
    discount = info.discount if info.is_summed or a0 is None else discount_of(a0)
    if a0 is None or discount is None:
        raise ValueError(
            f"{info.group!r} is not a NormalizedPowerPrior. Pass the model that borrow returns."
        )
    if discount.incomplete:
        raise ValueError(discount.incomplete)
    return a0, discount


def _fixed_discount(model: Model, terms: Sequence[FoundTerm]) -> Discount:
    """The present values of a0, with the rule that chose them from the data if there is one."""
    by_source = {term.info.source: term for term in terms}
    one_each = [by_source[source] for source in sorted(by_source)]
    labels = None if one_each[0].info.label is None else tuple(t.info.label for t in one_each)
    graphs = given_data(model, [term.a0 for term in one_each])
    values = np.array([value_of(graph) for graph in graphs], dtype=float)
    recorded = terms[0].info.discount
    kind = recorded if recorded and recorded.is_from_data else Discount()
    return replace(kind, labels=labels, values=values)


def known_roles(
    model: Model, terms: Sequence[FoundTerm], normalizer: Normalizer | None
) -> dict[str, str]:
    """Collect what was said of the Potentials, at the fit and when the terms were written."""
    said = normalizer.fingerprint.roles if normalizer and normalizer.fingerprint else ()
    fitted = {name.rpartition("::")[2]: role for name, role in said}
    stems = {each.name: each.name.rpartition("::")[2] for each in model.potentials}
    roles = {name: fitted[stem] for name, stem in stems.items() if stem in fitted}
    return roles | {name: role for term in terms for name, role in term.info.roles}


def written_power_prior(
    model: Model, terms: Sequence[FoundTerm], sources: int, roles: Roles
) -> PowerPrior:
    by_source = [[t.log_likelihood for t in terms if t.info.source == k] for k in range(sources)]
    own = [term.potential for term in terms]
    others = [potential for potential in model.potentials if potential not in own]
    parameters = needed_parameters(model, [term.log_likelihood for term in terms])
    return gather_power_prior(model, by_source, parameters, others, roles)
