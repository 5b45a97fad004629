"""A random a0 with a continuous prior: the normalized power prior itself."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size, convert_dims, convert_shape
from scipy import special

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.internals import default_transform
from pymc_npp.basics.nodes import Nodes
from pymc_npp.basics.types import Array, Graph, Model
from pymc_npp.discounts.integration import ContinuousPrior, order_statistics
from pymc_npp.discounts.support import read_a0_prior
from pymc_npp.discounts.variable import BoxTransform, discount_rv, log_prior_of_a0
from pymc_npp.model.graphs.running import interpret, value_of
from pymc_npp.model.reading.density import Density
from pymc_npp.model.reading.discount import Discount
from pymc_npp.model.reading.space import Space
from pymc_npp.model.reading.wording import distribution_text
from pymc_npp.model.writing.rebuild import unused_name
from pymc_npp.normalizer.fitted import unguarded_expression


def is_prior(value: Any) -> bool:
    """Whether it is a distribution, or None, which stands for the uniform prior."""
    return value is None or hasattr(value, "owner")


@dataclass(eq=False, kw_only=True)
class Prior(Discount):
    given: Any = None
    # `above` reads these from what was given.
    parts: Sequence[Graph] = ()
    start: Array = field(default_factory=lambda: np.empty(0))
    transform: Any = None

    is_random = needs_c = True

    def above(self, a0_min: float) -> Self:
        parts, lower, upper, start = read_a0_prior(self.given, self.labels, a0_min, self.ordered)
        box = BoxTransform(lower, upper, self.ordered)
        return replace(self, parts=parts, start=start, transform=box)

    def log_c(self, a0: Graph) -> Graph:
        return 0.0 if self.normalizer is None else unguarded_expression(self.normalizer, a0)

    def dist(self, shape: Any = None) -> Graph:
        batch = tuple(convert_shape(shape) or ())
        if batch and self.labels is not None:
            if batch[-1] != self.sources and self.normalizer:
                raise self.normalizer.shape_error(batch)
            batch = batch[:-1]
        parts = [change_dist_size(p, batch, expand=True) if batch else p for p in self.parts]
        # Given `dist` alone, a CustomDist keeps its logp when unpickled in another process.
        rv = pm.CustomDist.dist(
            dist=partial(discount_rv, parts, self),
            ndim_supp=len(self.shape),
            class_name="NormalizedPowerPrior",
        )
        default_transform.register(type(rv.owner.op), lambda op, rv: self.transform)
        return rv

    def register(
        self, model: Model, name: str, dims: Any = None, shape: Any = None, **kwargs: Any
    ) -> Graph:
        """Add a0 to a model, with the sources' labels as its last coordinate."""
        dims, shape = convert_dims(dims), convert_shape(shape)
        if self.labels is not None and dims is None and len(shape or ()) <= 1:
            dims = (unused_name(model.root, f"{model.name_for(name)}_source".replace("::", "_")),)
        if self.labels is not None and dims is not None:
            _require_coordinate(model, dims[-1], self.labels)
        if shape is None and dims is not None:
            shape = tuple(int(value_of(model.dim_lengths[dim])) for dim in dims)
        return model.register_rv(self.dist(shape), name, dims=dims, **kwargs)

    def write(self, model: Model, name: str, log_likelihoods: Graph) -> tuple[Graph, None]:
        return self.register(model, name), None

    def integrator(self) -> ContinuousPrior:
        model = pm.Model(model=None)
        a0 = self.register(model, "a0")
        space = Space(model, [a0])
        density = Density(space, [log_prior_of_a0(self, a0, self.parts) + space.log_jacobian()])
        values = space.evaluator([a0])
        return ContinuousPrior(
            lambda points: density.evaluate(points)[0][:, 0],
            lambda points: values(points)[0].reshape(len(points), -1).clip(0, 1),
            space.start,
        )

    def density(self, a0: Array) -> Array:
        columns = [np.tile(a0[:, None], self.sources) if p.ndim else a0 for p in self.parts]
        graphs = [pm.logp(p, pt.as_tensor(x)) for p, x in zip(self.parts, columns, strict=True)]
        return np.exp(np.column_stack(interpret([], graphs)())).T

    def mean(self, prior: Nodes) -> Array:
        """By quadrature, unless that misses some of the mass."""
        logits, step = np.linspace(-30, 30, 12_001, retstep=True)
        grid = special.expit(logits)
        density = self.density(grid)
        if self.ordered:
            density = order_statistics(density, grid)
        masses = density * grid * (1 - grid) * step
        total = masses.sum(axis=1)
        has_all_mass = abs(total - 1) < 1e-4
        return np.where(has_all_mass, (masses @ grid / total).round(12), prior.mean)

    def describe(self) -> list[str]:
        order = ", in rising order" if self.ordered else ""
        texts = [distribution_text(part) + order for part in self.parts]
        return texts * self.sources if len(texts) == 1 else texts

    def identity(self) -> list[Any]:
        return [self.ordered, *self.density(np.linspace(0.01, 0.99, 15)).ravel().tolist()]


def _require_coordinate(model: Model, dim: str, labels: Sequence[Any]) -> None:
    if dim not in model.coords:
        model.add_coord(dim, labels)
        return
    values = model.coords[dim]
    texts = [str(label) for label in labels]
    found = [] if values is None else [str(value) for value in values]
    if not found or found == texts:
        return
    # The same labels in another order would put each a0 under the wrong name.
    if len(found) != len(texts) or set(found) & set(texts):
        raise ValueError(
            f"The coordinate {dim!r} is {listed(found)}, but the normalizer's sources are "
            f"{listed(texts)}. Put them in the same order, or leave dims out."
        )
