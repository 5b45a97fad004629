"""The distribution of a0."""

from typing import Any

import pymc as pm

from pymc_npp.discounts.prior import Prior
from pymc_npp.normalizer.fitted import Normalizer


class NormalizedPowerPrior(pm.CustomDist):
    """The discount a0, with ``logp = log prior(a0) - log C(a0)``.

    Together with `power_likelihood` this makes the normalized power prior. Forward draws follow
    `prior`, which is the marginal of a0 in that joint model.

    Parameters
    ----------
    name : str
    normalizer : Normalizer
        With several sources, a0 is a vector that has their labels as its coordinate.
    prior : distribution, or a dict or list with one for each source, optional
        Made with ``.dist()``, on [0, 1] or a part of it. Uniform by default. It is truncated at
        the normalizer's `a0_min`.
    ordered : bool
        Make a0 rise from the first source to the last, as sorted draws from `prior`.
    **kwargs
        As for any PyMC variable: `dims`, `initval` and so on.

    Returns
    -------
    TensorVariable

    Examples
    --------
    >>> <model>
    >>> a0 = npp.NormalizedPowerPrior.dist(npp.fit_normalizer(model, "pilot"))
    """

    def __new__(
        cls,
        name: str,
        normalizer: Normalizer,
        *,
        prior: Any = None,
        ordered: bool = False,
        **kwargs: Any,
    ) -> Any:
        return _prior(normalizer, prior, ordered).register(pm.modelcontext(None), name, **kwargs)

    @classmethod
    def dist(
        cls, normalizer: Normalizer, *, prior: Any = None, ordered: bool = False, shape: Any = None
    ) -> Any:
        """Make the distribution outside a model."""
        return _prior(normalizer, prior, ordered).dist(shape)


def _prior(normalizer: Normalizer, given: Any, ordered: bool) -> Prior:
    require_normalizer(normalizer)
    prior = Prior(labels=normalizer.sources, normalizer=normalizer, given=given, ordered=ordered)
    prior = prior.above(normalizer.a0_min)
    normalizer.warn_of_problems()
    return prior


def require_normalizer(normalizer: Any) -> None:
    if not isinstance(normalizer, Normalizer):
        raise TypeError(
            f"Expected a Normalizer, not {type(normalizer).__name__}. Make one with "
            "fit_normalizer, or read one with Normalizer.load."
        )
