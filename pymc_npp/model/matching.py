"""Check the historical terms of a hand-written model against its normalizer, as they are added."""

from collections.abc import Sequence

from pymc_npp.model.discount import discount_of
from pymc_npp.model.graphs import Graph, Model, needed_parameters
from pymc_npp.model.guard import guard_data
from pymc_npp.model.history import PowerPrior, Roles, gather_power_prior
from pymc_npp.model.staleness import verify
from pymc_npp.model.terms import FoundTerm, find_terms, terms_in
from pymc_npp.normalizer import Normalizer


def known_roles(
    model: Model, terms: Sequence[FoundTerm], normalizer: Normalizer | None
) -> dict[str, str]:
    """Collect what was said of the Potentials, at the fit and when the terms were written."""
    fingerprint = None if normalizer is None else normalizer._fingerprint
    fitted = (
        {name.rpartition("::")[2]: role for name, role in fingerprint.roles} if fingerprint else {}
    )
    roles = {
        potential.name: fitted[stem]
        for potential in model.potentials
        if (stem := potential.name.rpartition("::")[2]) in fitted
    }
    return roles | {name: role for term in terms for name, role in term.info.roles}


def written_power_prior(
    model: Model, terms: Sequence[FoundTerm], sources: int, roles: Roles
) -> PowerPrior:
    by_source = [
        [term.log_likelihood for term in terms if term.info.source == source]
        for source in range(sources)
    ]
    own = [term.potential for term in terms]
    others = [potential for potential in model.potentials if potential not in own]
    parameters = needed_parameters(model, [term.log_likelihood for term in terms])
    return gather_power_prior(model, by_source, parameters, others, roles)


def match_written_terms(model: Model, a0: Graph, new_potential: Graph) -> None:
    """Raise if the history, with this term, cannot be the one that a0's C was fitted to.

    While terms are still missing, the error waits until the model's logp is asked for.
    """
    discount = discount_of(a0)
    assert discount is not None
    normalizer = discount.normalizer
    fingerprint = normalizer._fingerprint
    terms = [term for term in find_terms(model) if term.info.group == a0.name]
    terms += terms_in(new_potential)
    roles = known_roles(model, terms, normalizer)
    prior = written_power_prior(model, terms, discount.start.size, roles)
    try:
        probe, points = verify(fingerprint, prior, normalizer.sources)
    except ValueError as error:
        expected = fingerprint.term_counts if fingerprint else ()
        if all(found >= wanted for found, wanted in zip(prior.term_counts, expected, strict=False)):
            raise
        discount.incomplete = (
            f"{a0.name!r} was fitted to {sum(expected)} historical terms, and power_likelihood "
            f"has added {sum(prior.term_counts)}. Add the rest, for every source. {error}"
        )
        return
    discount.incomplete = None
    guard_data(probe, points, {v: v for v in probe.shared}, list(model.dim_lengths.values()))
