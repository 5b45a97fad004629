"""The distribution of a0."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pymc as pm
from pymc.distributions.shape_utils import change_dist_size, convert_dims, convert_shape

from pymc_npp.backend.graphs import Graph, value_of
from pymc_npp.backend.internals import default_transform
from pymc_npp.common import listed
from pymc_npp.normalizer.fitted import Normalizer
from pymc_npp.reading.markers import Discount
from pymc_npp.reading.variables import Model
from pymc_npp.writing.a0_prior import A0Prior, read_a0_prior
from pymc_npp.writing.discount import BoxTransform, discount_rv
from pymc_npp.writing.rebuild import unused_name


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
        model = pm.modelcontext(None)
        require_normalizer(normalizer)
        a0_prior = read_a0_prior(prior, normalizer.sources, normalizer.a0_min, ordered)
        normalizer.warn_of_problems()
        return add_discount(
            model, name, normalizer, a0_prior, ordered, normalizer.sources, **kwargs
        )

    @classmethod
    def dist(
        cls, normalizer: Normalizer, *, prior: Any = None, ordered: bool = False, shape: Any = None
    ) -> Any:
        """Make the distribution outside a model."""
        require_normalizer(normalizer)
        a0_prior = read_a0_prior(prior, normalizer.sources, normalizer.a0_min, ordered)
        normalizer.warn_of_problems()
        return _make_dist(normalizer, a0_prior, ordered, convert_shape(shape))


def require_normalizer(normalizer: Any) -> None:
    if not isinstance(normalizer, Normalizer):
        raise TypeError(
            f"Expected a Normalizer, not {type(normalizer).__name__}. Make one with "
            "fit_normalizer, or read one with Normalizer.load."
        )


def _draw(parts: Sequence[Graph], discount: Discount, size: Any) -> Graph:
    return discount_rv(parts, discount)


def _make_dist(
    normalizer: Normalizer, prior: A0Prior, ordered: bool, shape: Sequence[Any] | None
) -> Graph:
    discount = Discount(
        normalizer,
        prior.parts,
        BoxTransform(prior.lower, prior.upper, ordered),
        prior.start,
        ordered,
    )
    batch = tuple(shape or ())
    if batch and normalizer.sources is not None:
        *batch_lengths, last = batch
        if last != len(normalizer.sources):
            raise normalizer.shape_error(batch)
        batch = tuple(batch_lengths)
    parts = [change_dist_size(part, batch, expand=True) if batch else part for part in prior.parts]
    # Given `dist` alone, a CustomDist keeps its logp when unpickled in another process.
    rv = pm.CustomDist.dist(
        dist=partial(_draw, parts, discount),
        ndim_supp=int(normalizer.sources is not None),
        class_name="NormalizedPowerPrior",
    )
    default_transform.register(type(rv.owner.op), lambda op, rv: discount.transform)
    return rv


def add_discount(
    model: Model,
    name: str,
    normalizer: Normalizer,
    prior: A0Prior,
    ordered: bool,
    labels: Sequence[Any] | None,
    *,
    dims: Any = None,
    shape: Any = None,
    **kwargs: Any,
) -> Graph:
    """Register a0 in a model, with the sources' labels as its last coordinate."""
    dims, shape = convert_dims(dims), convert_shape(shape)
    if labels is not None and dims is None and len(shape or ()) <= 1:
        dims = (unused_name(model.root, f"{model.name_for(name)}_source".replace("::", "_")),)
    if labels is not None and dims is not None:
        _require_coordinate(model, dims[-1], labels)
    if shape is None and dims is not None:
        shape = tuple(int(value_of(model.dim_lengths[dim])) for dim in dims)
    return model.register_rv(
        _make_dist(normalizer, prior, ordered, shape), name, dims=dims, **kwargs
    )


def _require_coordinate(model: Model, dim: str, labels: Sequence[Any]) -> None:
    if dim not in model.coords:
        model.add_coord(dim, labels)
        return
    values = model.coords[dim]
    texts = [str(label) for label in labels]
    found = None if values is None else [str(value) for value in values]
    # The same labels in another order would put each a0 under the wrong name.
    if found and found != texts and (len(found) != len(texts) or set(found) & set(texts)):
        raise ValueError(
            f"The coordinate {dim!r} is {listed(found)}, but the normalizer's sources are "
            f"{listed(texts)}. Put them in the same order, or leave dims out."
        )
