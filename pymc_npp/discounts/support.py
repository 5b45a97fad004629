"""Check a prior for a0, and find its support."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from pymc_npp.basics.arguments import listed
from pymc_npp.basics.types import Array, Graph
from pymc_npp.model.graphs.running import Forward, interpret, value_of
from pymc_npp.model.graphs.tools import copy_shared, is_rng, shared_inputs, substitute

_DRAWS = 33  # of a prior, to find points inside its support
_BISECTIONS = 60
_DOUBLE_STEP = 1e-9  # beyond 0 and 1, where a prior in double precision must have no mass


def by_source(values: Any, labels: Sequence[Any] | None) -> Any:
    """Put a dict of a0 values or priors in the order of the sources."""
    is_labelled = isinstance(values, Mapping) or (isinstance(values, pd.Series) and labels)
    if not is_labelled:
        return values
    given = {str(label): value for label, value in values.items()}
    wanted = [str(label) for label in labels or ()]
    if sorted(given) != sorted(wanted):
        raise ValueError(
            f"a0 is given for {listed(given)}, but the labelled sources are {listed(wanted)}. "
            "Give one entry for each source."
        )
    return [given[label] for label in wanted]


def read_a0_prior(
    prior: Any, labels: Sequence[Any] | None, a0_min: float, ordered: bool
) -> tuple[list[Graph], Array, Array, Array]:
    """Validate what the user gave, and cut it off below `a0_min`.

    Returns one prior for all sources or one for each, the ends of their support, and a start.
    """
    shape: tuple[int, ...] = () if labels is None else (len(labels),)
    prior = by_source(prior, labels)
    several = isinstance(prior, list | tuple)
    if several and (len(prior),) != shape:
        raise ValueError(f"a0 has {len(prior)} priors. Give one, or one for each labelled source.")
    given = list(prior) if several else [prior]
    given = [pm.Uniform.dist(a0_min, 1.0) if part is None else part for part in given]
    for part in given:
        _require_distribution(part, () if several else shape)
    if ordered and (labels is None or len(given) > 1 or given[0].ndim):
        raise ValueError("ordered=True needs several sources, and one scalar prior for them all.")

    parts, bounds = zip(*(_bounded(part, a0_min) for part in given), strict=True)
    lower, upper, start = (
        np.broadcast_to(np.stack(column) if several else column[0], shape).astype(float)
        for column in zip(*bounds, strict=True)
    )
    if ordered:
        room = np.minimum(start - lower, upper - start)
        start = start + room * np.linspace(-0.5, 0.5, len(start))
    if len(parts) == 1 and parts[0].ndim < len(shape):
        try:
            parts = (change_dist_size(parts[0], shape),)
        except NotImplementedError:
            # It cannot be resized, so each source gets a copy.
            parts = (parts[0][None],) if shape == (1,) else (parts[0],) * shape[0]
    return [_fresh(part) for part in parts], lower, upper, start


def _fresh(part: Graph) -> Graph:
    """Copy a distribution, with random generators of its own."""
    memo = {rng: copy_shared(rng) for rng in shared_inputs([part]) if is_rng(rng)}
    return substitute([part], memo)[0]


def _require_distribution(part: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(part, pt.TensorVariable) or not any(map(is_rng, shared_inputs([part]))):
        raise TypeError(
            f"The prior of a0 must be a distribution such as pm.Beta.dist(1, 1), not {part!r}."
        )
    leaves = [v for v in ancestors([part]) if not v.owner or any(map(is_rng, v.owner.inputs))]
    named = [v.name for v in leaves if v.name and not (is_rng(v) or isinstance(v, Constant))]
    if named:
        raise ValueError(
            f"The prior of a0 uses the model variable {listed(named)}. Make it with .dist(...) "
            "and constant parameters."
        )
    if not part.dtype.startswith("float") or getattr(part.owner.op, "ndim_supp", 0) > 0:
        raise ValueError("The prior of a0 must be a continuous, univariate distribution on [0, 1].")
    found = tuple(int(length) for length in value_of(part.shape))
    if found not in ((), shape):
        raise ValueError(
            f"The prior of a0 has shape {found}, but a0 has shape {shape}. Match them."
        )


def _bounded(part: Graph, a0_min: float) -> tuple[Graph, tuple[Array, Array, Array]]:
    """Return the prior cut off below `a0_min`, with the ends of its support and a point inside."""
    lower, upper, start = _support(part)
    if (lower >= a0_min).all():
        return part, (lower, upper, start)
    if (upper <= a0_min).any():
        raise ValueError(f"The prior of a0 lies below a0_min = {a0_min}. Lower a0_min.")
    lower = np.maximum(lower, a0_min)
    try:
        truncated = pm.Truncated.dist(part, lower=np.float64(a0_min), max_n_steps=1_000_000)
        pm.logp(truncated, upper)  # it raises if the density is unknown
    except (NotImplementedError, ValueError) as error:
        raise ValueError(
            f"The prior of a0 reaches below a0_min = {a0_min}, and PyMC cannot truncate it. Give "
            f"a prior on [{a0_min}, 1]."
        ) from error
    return truncated, (lower, upper, np.where(start > lower, start, (lower + upper) / 2))


def _support(part: Graph) -> tuple[Array, Array, Array]:
    """Return the ends of the support, and a point inside, from the density itself."""
    outside = ValueError(
        "The prior of a0 puts mass outside [0, 1]. Use a distribution on [0, 1] or a part of it, "
        "such as pm.Beta.dist, or bound yours with pm.Truncated.dist(..., lower=0, upper=1)."
    )
    forward = Forward([], [part])
    rng = np.random.default_rng(0)
    try:
        draws = np.sort([forward.draw([], rng)[0] for _ in range(_DRAWS)], axis=0)
    except NotImplementedError:
        raise outside from None
    value = part.type()
    logp = interpret([value], [pm.logp(part, value)])

    def possible(point: Array) -> Array:
        return logp(np.broadcast_to(point, draws.shape[1:]))[0] > -np.inf

    step = max(_DOUBLE_STEP, 2 * float(np.finfo(part.dtype).eps))
    beyond = [np.array(end) for end in (-1.0, -step, 1 + step, 2.0)]
    if draws.min() < 0 or draws.max() > 1 or any(possible(end).any() for end in beyond):
        raise outside
    # An end within rounding of 0 or 1 is taken to be there.
    rounding = step if step > _DOUBLE_STEP else 1e-11
    lower = _end_of_support(possible, draws[0], 0.0, rounding)
    upper = _end_of_support(possible, draws[-1], 1.0, rounding)
    mean, median = draws.mean(axis=0), draws[_DRAWS // 2]
    start = np.where(possible(mean), mean, median)
    return lower, upper, start.clip(1e-6, 1 - 1e-6)


def _end_of_support(
    possible: Callable[[Array], Array], draw: Array, end: float, rounding: float
) -> Array:
    """The possible value nearest to `end`, by bisection from a draw."""
    # Start from the outermost point known to be inside, so that a gap in the support is spanned.
    inside = draw.clip(1e-12, 1 - 1e-12)
    for point in np.linspace(1 - end, end, 101).clip(1e-12, 1 - 1e-12):
        is_further = possible(point) & (abs(point - end) < abs(inside - end))
        inside = np.where(is_further, point, inside)
    outside = np.full_like(inside, end)
    for _ in range(_BISECTIONS):
        halfway = (inside + outside) / 2
        is_inside = possible(halfway)
        inside = np.where(is_inside, halfway, inside)
        outside = np.where(is_inside, outside, halfway)
    return np.where(abs(inside - end) < rounding, end, inside)
