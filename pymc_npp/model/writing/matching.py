"""Check the historical terms of a hand-written model against its normalizer, as they are added."""

from pymc_npp.basics.types import Graph, Model, Roles
from pymc_npp.model.reading.history import PowerPrior
from pymc_npp.model.reading.markers import discount_of, find_terms, terms_in
from pymc_npp.model.reading.power_model import (
    Borrowing,
    known_roles,
    read_borrowing,
    written_power_prior,
)
from pymc_npp.model.writing.guard import guard_normalizer, guards_by_name
from pymc_npp.model.writing.held import holding, require_held
from pymc_npp.model.writing.staleness import verify


def match_written_terms(
    model: Model, a0: Graph, new_potential: Graph
) -> tuple[PowerPrior | None, Graph]:
    """Raise if the history, with this term, cannot be the one that a0's C was fitted to.

    While terms are still missing, the error waits until the model's logp is asked for. Once they
    are all there, their power prior is returned. The term comes back too, tied to their data.
    """
    discount = discount_of(a0)
    assert discount is not None and discount.normalizer is not None
    normalizer = discount.normalizer
    fingerprint = normalizer.fingerprint
    terms = [term for term in find_terms(model) if term.info.group == a0.name]
    terms += terms_in(new_potential)
    roles = known_roles(model, terms, normalizer)
    prior = written_power_prior(model, terms, discount.sources, roles)
    try:
        probe, points = verify(fingerprint, prior, normalizer.sources)
    except ValueError as error:
        expected = fingerprint.term_counts if fingerprint else ()
        counts = zip(prior.term_counts, expected, strict=False)
        has_every_term = all(found >= wanted for found, wanted in counts)
        if has_every_term:
            raise
        discount.incomplete = (
            f"{a0.name!r} was fitted to {sum(expected)} historical terms, and power_likelihood "
            f"has added {sum(prior.term_counts)}. Add the rest, for every source. {error}"
        )
        return None, new_potential
    discount.incomplete = None
    guard_normalizer(probe, points, {v: v for v in probe.shared}, model.dim_lengths.values())
    return prior, holding(new_potential, model, guards_by_name(model, probe, points))


def checked_borrowing(
    model: Model, name: str | None, potentials: Roles | None, plain: bool = False
) -> Borrowing:
    """Read a borrowing model, and raise if its normalizer was fitted to something else."""
    borrowing = read_borrowing(model, name, potentials, plain)
    if normalizer := borrowing.discount.normalizer:
        require_held(borrowing.model)
        verify(normalizer.fingerprint, borrowing.history, normalizer.sources)
    return borrowing
