"""Separate the historical part of a model: its likelihood, parameters and prior."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph, Model, Roles
from pymc_npp.model.graphs.tools import frozen, frozen_numbers, reached, substitute, summed
from pymc_npp.model.reading.annotations import annotations_of
from pymc_npp.model.reading.markers import terms_in
from pymc_npp.model.reading.observed import Observation, observation
from pymc_npp.model.reading.priors import Mass, mass_of
from pymc_npp.model.reading.sources import Historical, Rows, Summary, parse_sources
from pymc_npp.model.reading.space import Space
from pymc_npp.model.reading.variables import given_data, needed_parameters, require_model


@dataclass(frozen=True, eq=False)
class Piece:
    """The entries of one variable that belong to one source."""

    observation: Observation
    source: int
    marked: Array  # entries taken from the current data
    entries: Array  # those of them that have weight
    weights: Array | None
    live: Graph  # their log likelihood, following any pm.Data
    fixed: Graph  # the same with the data's present values, and only the parameters it needs
    folded: tuple[str, ...] = ()  # scalar data whose present values switch a parameter off

    @property
    def rows(self) -> Array | None:
        return None if self.observation.rows is None else self.observation.rows[self.entries]


@dataclass(frozen=True, eq=False)
class PowerPrior:
    """All that C(a0) depends on, as graphs of a model's free variables."""

    model: Model
    parameters: list[Graph]
    prior_potentials: list[Graph]
    log_likelihoods: list[Graph]  # one number for each source
    term_counts: list[int]
    roles: dict[str, str]

    @cached_property
    def space(self) -> Space:
        return Space(self.model, self.parameters)

    def potential_prior(self) -> Graph:
        return summed(given_data(self.model, self.prior_potentials))

    @property
    def is_normalized(self) -> bool:
        masses = (mass_of(self.model, rv) for rv in self.parameters)
        return not self.prior_potentials and all(mass is Mass.ONE for mass in masses)

    @property
    def improper(self) -> list[str]:
        """The parameters that are surely improper: flat, with no Potential to shape them."""
        shaped = needed_parameters(self.model, self.prior_potentials)
        flat = [rv for rv in self.parameters if mass_of(self.model, rv) is Mass.INFINITE]
        return [rv.name for rv in flat if rv not in shaped]


@dataclass(frozen=True, eq=False)
class History:
    model: Model  # the outermost one
    labels: tuple[Hashable, ...] | None
    pieces: list[Piece]
    potentials: dict[str, str]
    records: tuple[tuple[int, Any], ...] = ()  # of each `Summary`: its source, and how it was made

    @property
    def source_count(self) -> int:
        return len(self.labels) if self.labels else 1

    @property
    def observations(self) -> list[Observation]:
        return list(dict.fromkeys(piece.observation for piece in self.pieces))

    def current_entries(self, found: Observation) -> Array:
        marked = [piece.marked for piece in self.pieces if piece.observation is found]
        return np.setdiff1d(np.arange(len(found.entry_rows)), np.concatenate(marked))

    @property
    def row_count(self) -> int:
        return sum(len(piece.entries) for piece in self.pieces)

    def of_data(self, a0: Array | None = None) -> "History":
        """Without any `Summary`, which has no rows, and without the sources whose a0 is 0."""
        pieces = [piece for piece in self.pieces if piece.observation.name in self.model.named_vars]
        return replace(self, pieces=[piece for piece in pieces if a0 is None or a0[piece.source]])

    def power_prior(self, live: bool = False) -> PowerPrior:
        """Gather the power prior. Every Potential that touches it must have a role."""
        by_source = [
            [piece.live if live else piece.fixed for piece in self.pieces if piece.source == source]
            for source in range(self.source_count)
        ]
        historical = {piece.observation.name for piece in self.pieces}
        others = [p for p in self.model.potentials if p.name not in historical]
        needed = needed_parameters(self.model, [piece.fixed for piece in self.pieces])
        return gather_power_prior(self.model, by_source, needed, others, self.potentials)


def gather_power_prior(
    model: Model,
    by_source: Sequence[Sequence[Graph]],
    parameters: list[Graph],
    other_potentials: Sequence[Graph],
    roles: Roles,
) -> PowerPrior:
    """Add the Potentials that shape the prior of these parameters, and what they bring along."""
    priors: list[Graph] = []
    used_roles = {}
    waiting = list(other_potentials)

    def is_touching(potential: Graph) -> bool:
        return not set(parameters).isdisjoint(needed_parameters(model, [potential]))

    while touching := list(filter(is_touching, waiting)):
        for potential in touching:
            used_roles[potential.name] = role_of(model, potential, roles)
            if used_roles[potential.name] == "prior":
                priors.append(potential)
        waiting = [potential for potential in waiting if potential not in touching]
        parameters = needed_parameters(model, [*parameters, *priors])
    sums = [summed(terms) for terms in by_source]
    term_counts = [len(terms) for terms in by_source]
    return PowerPrior(model, parameters, priors, sums, term_counts, used_roles)


def role_of(model: Model, potential: Graph, roles: Roles) -> str:
    name = potential.name
    if any(term.is_random(model) for term in terms_in(potential)):
        raise ValueError(
            f"{name!r} is already discounted by a random a0, and shares parameters with this "
            "history. Two such priors need one joint C: give both sources in one dict."
        )
    if name not in roles:
        raise ValueError(
            f"The Potential {name!r} could be prior, history or current data, and the answer "
            f"depends on which. Pass potentials={{{name!r}: 'prior'}} or "
            f"potentials={{{name!r}: 'current'}}, or name it as historical."
        )
    return roles[name]


def full_name(model: Model, name: str) -> str:
    """Resolve a name as `model[name]` does inside a named model, then in the outermost one."""
    prefixed = f"{model.prefix}::{name}" if model.prefix else name
    return prefixed if prefixed in model.root.named_vars else name


def parse_roles(
    model: Model, potentials: Roles | None, taken: Collection[str] = ()
) -> dict[str, str]:
    """Check the roles that the user gave, and add the model's own. `taken` are the historical."""
    if potentials is None:
        potentials = {}
    if not isinstance(potentials, Mapping):
        raise TypeError(
            "potentials must be a dict from a Potential's name to 'prior' or 'current'."
        )
    known = [potential.name for potential in model.root.potentials if potential.name not in taken]
    roles = {full_name(model, name): role for name, role in potentials.items()}
    # The other rows of a stacked Potential are current data, whether or not that is said.
    roles = {name: r for name, r in roles.items() if not (name in taken and r == "current")}
    for name, role in roles.items():
        if name not in known:
            raise ValueError(
                f"potentials names {name!r}, which is historical or not a Potential. "
                f"Choose from: {listed(known)}."
            )
        if role not in ("prior", "current"):
            raise ValueError(f"The role of {name!r} must be 'prior' or 'current', not {role!r}.")
    return {name: role for name, role in annotations_of(model).potentials if name in known} | roles


def read_history(model: Model, historical: Historical, potentials: Roles | None = None) -> History:
    require_model(model)
    labels, sources = parse_sources(historical)
    root = model.root
    observations: dict[str, Observation] = {}
    pieces: list[Piece] = []
    for source, parts in enumerate(sources):
        for part in parts:
            if isinstance(part, Summary):
                continue
            found = observation(root, full_name(model, part.name))
            piece = _piece(root, observations.setdefault(found.name, found), source, part)
            _require_new_rows(piece, pieces)
            pieces.append(piece)
    for found in observations.values():
        _require_separable(root, found)
    roles = parse_roles(model, potentials, observations)

    # Summaries come last, since they need to know which Potentials are prior.
    others = [potential for potential in root.potentials if potential.name not in observations]
    prior_of = partial(_prior_of, root, others, roles)
    records = []
    for source, parts in enumerate(sources):
        for summary in (part for part in parts if isinstance(part, Summary)):
            written = summary.stand_in(model, labels[source] if labels else None, prior_of)
            name = summary.name
            while name in root.named_vars or name in root.coords:
                name += "_"
            term = written.log_likelihood
            found = Observation(name, term, None, 1, variables=(term,))
            pieces.append(_piece(root, found, source, Rows(name)))
            records.append((source, written.record))
    pieces.sort(key=lambda piece: piece.source)
    return History(root, labels, pieces, roles, tuple(records))


def _prior_of(
    model: Model, potentials: Sequence[Graph], roles: Roles, parameters: list[Graph]
) -> tuple[list[Graph], list[Graph]]:
    prior = gather_power_prior(model, [], needed_parameters(model, parameters), potentials, roles)
    return prior.parameters, prior.prior_potentials


def _require_new_rows(piece: Piece, earlier: Sequence[Piece]) -> None:
    found = piece.observation
    for other in earlier:
        twice = np.intersect1d(other.marked, piece.marked)
        if other.observation is found and len(twice):
            where = "" if found.rows is None else f" in rows {listed(found.rows[twice])}"
            raise ValueError(
                f"{found.name!r} is named as historical twice{where}. Give each row to one source "
                "only."
            )


def _piece(model: Model, found: Observation, source: int, part: Rows) -> Piece:
    rows = found.entry_rows
    if part.mask is not None and len(part.mask) != found.row_count:
        raise ValueError(
            f"The mask for {found.name!r} has {len(part.mask)} rows, but its log likelihood has "
            f"{found.row_count}. Give one flag for each independent row, along the first axis; "
            "rows that are modelled jointly cannot be split."
        )
    marked = np.arange(len(rows)) if part.mask is None else np.flatnonzero(part.mask[rows])
    # Rows without weight are dropped, since 0 * -inf is NaN.
    entries = marked if part.weights is None else marked[part.weights[rows[marked]] > 0]
    if not len(entries):
        raise ValueError(f"The historical rows of {found.name!r} hold no outcome. Leave them out.")
    weights = None if part.weights is None else part.weights[rows[entries]]
    live = found.select(entries, weights)
    fixed = frozen([live], blockers=model.free_RVs)[0]
    folded: tuple[str, ...] = ()
    if len(entries) < len(rows):
        # Keep scalar data as they are, for a sensitivity analysis to vary, unless their present
        # values switch a parameter off.
        numbers = frozen_numbers([fixed])
        simplest = _simplified(model, fixed, ())
        fixed = _simplified(model, fixed, numbers) if numbers else simplest
        if reached([fixed], model.free_RVs) != reached([simplest], model.free_RVs):
            fixed, folded = simplest, tuple(numbers.values())
    return Piece(found, source, marked, entries, weights, live, fixed, folded)


def _simplified(model: Model, graph: Graph, kept: Collection[Graph]) -> Graph:
    """Drop the parameters that these rows switch off. The constants in `kept` are not folded."""
    parameters = {rv: rv.type() for rv in reached([graph], model.free_RVs)}
    hidden = parameters | {constant: constant.type() for constant in kept}
    detached = substitute([graph], dict(hidden), copy_all=True)
    simpler = rewrite_graph(detached, include=["canonicalize"], clone=False)
    if len(reached(simpler, list(parameters.values()))) == len(parameters):
        return graph
    return substitute(simpler, {placeholder: old for old, placeholder in hidden.items()})[0]


def _require_separable(model: Model, found: Observation) -> None:
    first, *imputed = found.variables
    if found.dist is None and not imputed:
        if terms_in(first):
            raise ValueError(f"{found.name!r} is already discounted. Start from the plain model.")
        return
    siblings = [v.name for v in first.owner.outputs if v is not first and v in model.basic_RVs]
    if siblings and not isinstance(first.owner.op, PartialObservedRV):
        raise ValueError(
            f"{found.name!r} has one joint likelihood with {listed(siblings)}, so it cannot be "
            "discounted alone. Give it latent variables of its own."
        )
    if isinstance(first.owner.op, PartialObservedRV) and (users := users_of_gaps(model, found)):
        raise ValueError(
            f"{listed(users)} uses the imputed values of {found.name!r}, which PyMC ties to its "
            "observed ones in one density, so these cannot be discounted alone. Make the gaps a "
            "parameter of their own, or give each covariate a univariate distribution."
        )


def users_of_gaps(model: Model, found: Observation) -> list[str]:
    """Name what depends on a variable's imputed values, as a regression does on a covariate's."""
    gaps = found.variables[1:2]  # empty if nothing is imputed
    return [
        variable.name
        for variable in [*model.basic_RVs, *model.potentials, *model.deterministics]
        if variable not in found.variables and reached([variable], gaps)
    ]
