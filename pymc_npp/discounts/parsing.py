"""Read whatever a user passes as a0."""

from typing import Any

import numpy as np

from pymc_npp.discounts.mixture import Mixture
from pymc_npp.discounts.prior import Prior, is_prior
from pymc_npp.discounts.support import by_source
from pymc_npp.model.reading.discount import Discount, Labels


def read_discount(a0: Any, labels: Labels, ordered: bool = False) -> Discount:
    a0 = by_source(a0, labels)
    entries = list(a0) if isinstance(a0, list | tuple) else [a0]
    if all(map(is_prior, entries)):
        return Prior(labels=labels, given=a0, ordered=ordered)
    if ordered:
        raise ValueError("ordered=True needs one continuous prior for every source. Leave it out.")
    if isinstance(a0, Discount):
        return a0.for_sources(labels)
    if any(is_prior(entry) or isinstance(entry, Discount) for entry in entries):
        return Mixture.joining(entries, labels)
    return _fixed_discount(a0, labels)


def _fixed_discount(a0: Any, labels: Labels) -> Discount:
    values = np.asarray(a0)
    blank = Discount(labels=labels)
    if values.dtype.kind not in "iuf":
        raise TypeError(
            f"a0 must be a number, or a distribution such as pm.Beta.dist(1, 1), not {a0!r}."
        )
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"a0 must lie in [0, 1], not {a0}.")
    if values.shape not in ((), blank.shape):
        raise ValueError(
            f"a0 has shape {values.shape}. Give one number, or one for each labelled source."
        )
    return Discount(labels=labels, values=np.broadcast_to(values, blank.sources).astype(float))
