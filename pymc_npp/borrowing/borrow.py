"""Turn a model into one that borrows from its historical data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_npp.analysis.from_data import with_a0_from_data
from pymc_npp.basics.arguments import listed
from pymc_npp.basics.findings import Finding
from pymc_npp.basics.process import public_call
from pymc_npp.basics.types import Array, Model, Roles
from pymc_npp.basics.warning import warn_accuracy
from pymc_npp.borrowing.distribution import require_normalizer
from pymc_npp.borrowing.earlier.account import account_for_earlier
from pymc_npp.borrowing.fit import fit_history, read_a0_min, require_same_bounds
from pymc_npp.borrowing.valleys import warn_of_modes
from pymc_npp.discounts.parsing import read_discount
from pymc_npp.model.reading.bad_rows import require_possible_rows
from pymc_npp.model.reading.discount import Discount
from pymc_npp.model.reading.history import History, read_history
from pymc_npp.model.reading.power_model import known_roles, read_borrowing
from pymc_npp.model.reading.sources import Historical
from pymc_npp.model.writing.discounted import with_power_prior
from pymc_npp.model.writing.staleness import Probe, verify
from pymc_npp.normalizer.fitted import Normalizer

# These say how to run a fit, so they are harmless where none is needed.
_RUN_OPTIONS = ("random_seed", "progressbar")
_TINY_A0 = 1e-3


@public_call
def borrow(
    model: Model,
    historical: Historical,
    *,
    a0: Any = None,
    normalizer: Normalizer | None = None,
    name: str = "a0",
    ordered: bool = False,
    potentials: Roles | None = None,
    **options: Any,
) -> Model:
    """Return a copy of the model in which the historical data form a power prior.

    Parameters
    ----------
    model : pm.Model
        It is not changed.
    historical : str, rows(...), earlier(...), list of those, or dict of sources
        Any of the first four is one source, with a scalar a0. A dict from labels to those
        makes several, and a0 a vector with the labels as its coordinate.
    a0 : distribution or number, or a dict or list with one for each source, optional
        The prior of a0, made with ``.dist()``; uniform by default. A number gives the fixed
        power prior, which needs no C(a0). Or one of `discounts`.
    normalizer : Normalizer, optional
        One fitted earlier to the same history and prior. By default it is fitted now.
    name : str
        The name of a0 in the new model.
    ordered : bool
        Make a0 rise from the first source to the last. List the oldest study first.
    potentials : dict, optional
        ``"prior"`` or ``"current"`` for each Potential that shares parameters with the history.
    **options
        Passed to `fit_normalizer`.

    Returns
    -------
    pm.Model

    Examples
    --------
    >>> <model>
    >>> npp.borrow(model, "pilot").free_RVs
    [p, a0]
    """
    history = read_history(model, historical, potentials)
    discount = read_discount(a0, history.labels, ordered)
    fit_options = [option for option in options if option not in _RUN_OPTIONS]
    verified = None
    if discount.needs_c:
        taken = {*history.model.named_vars, *history.model.coords}
        if not isinstance(name, str) or taken.intersection(discount.names(name)):
            raise ValueError(f"The name {name!r} is taken, or is not text. Pass another as name=.")
        if normalizer is not None:
            require_normalizer(normalizer)
            _require_same_sources(normalizer, history)
            if fit_options:
                raise ValueError(
                    f"{listed(fit_options)} applies to a new fit. Leave it, or normalizer, out."
                )
            roles = known_roles(history.model, [], normalizer) | history.potentials
            history = replace(history, potentials=roles)
        discount, verified = _with_normalizer(history, discount, normalizer, options)
    else:
        unused = fit_options if normalizer is None else [*fit_options, "normalizer"]
        if unused:
            raise ValueError(f"A fixed a0 has no use for {listed(unused)}. Leave it out.")
        # Impossible rows do no harm in a source whose a0 is 0.
        require_possible_rows(history.of_data(discount.values))

    if discount.is_from_data:
        pooled = replace(discount, values=np.ones(discount.sources))
        borrowing = read_borrowing(with_power_prior(history, pooled, name, None), name)
        seed = options.get("random_seed")
        progressbar = options.get("progressbar", True)
        discount = with_a0_from_data(borrowing, seed, progressbar).discount
    result = with_power_prior(history, discount, name, verified)
    if discount.weights is not None:
        warn_of_modes(read_borrowing(result, name))
    account_for_earlier(history, result, name)
    return result


def _with_normalizer(
    history: History, discount: Discount, given: Normalizer | None, options: dict[str, Any]
) -> tuple[Discount, tuple[Probe, Array]]:
    """Give the discount its C(a0), which is fitted unless given. Also return what `verify` does."""
    prior = history.power_prior(live=True)
    if given is None:
        if options.get("a0_min") is None:
            options = options | {"a0_min": discount.least_a0_min(prior.improper)}
        discount = discount.above(read_a0_min(options["a0_min"]))
        normalizer = fit_history(history, **options)
    else:
        discount = discount.above(given.a0_min)
        normalizer = given
    verified = verify(normalizer.fingerprint, prior, normalizer.sources)
    if given is not None:
        require_same_bounds(given, prior)
    _warn_of(normalizer.findings)
    return replace(discount, normalizer=normalizer), verified


def _warn_of(findings: Sequence[Finding]) -> None:
    """Findings about a tiny a0 share one warning. They are kept, since pm.sample may go there."""
    tiny = [finding for finding in findings if finding.lies_below(_TINY_A0)]
    for finding in findings:
        if finding not in tiny:
            warn_accuracy(str(finding))
    if tiny:
        warn_accuracy(" ".join(map(str, tiny)))


def _require_same_sources(normalizer: Normalizer, history: History) -> None:
    labels = None if history.labels is None else tuple(map(str, history.labels))
    if labels != normalizer.sources:
        fitted, given = (
            "one unlabelled source" if sources is None else f"the sources {listed(sources)}"
            for sources in (normalizer.sources, labels)
        )
        raise ValueError(
            f"The normalizer was fitted to {fitted}, but historical gives {given}. Give the same "
            "sources in the same order, or fit a new normalizer."
        )
