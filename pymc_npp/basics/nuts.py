"""Run nutpie's NUTS on a plain log density."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pyarrow

from pymc_npp.basics.arguments import draw_seed
from pymc_npp.basics.internals import nutpie_model
from pymc_npp.basics.types import Array

# A tree this deep has 256 steps. Where those are too few, better coordinates help, and longer paths
# only cost time.
_DEEPEST_TREE = 8

# From a point to the log density and its gradient.
LogDensity = Callable[[Array], tuple[float, Array]]


class Chains(NamedTuple):
    points: Array  # (chain, draw, dimension)
    divergent_share: float


def is_finite(density: LogDensity, x: Array) -> bool:
    with np.errstate(all="ignore"):
        value, gradient = density(x)
    return bool(np.isfinite(value) and np.isfinite(gradient).all())


def sample_nuts(
    density: LogDensity, starts: Array, *, tune: int, draws: int, rng: np.random.Generator
) -> Chains:
    """Run the chains in turn: the density holds the GIL, and each has its own start."""
    chains = [_chain(density, start, tune, draws, draw_seed(rng)) for start in starts]
    points, diverged = zip(*chains, strict=True)
    return Chains(np.array(points), float(np.mean(diverged)))


def _chain(
    density: LogDensity, start: Array, tune: int, draws: int, seed: int
) -> tuple[Array, Array]:
    def guarded(x: Array) -> tuple[float, Array]:
        # NumPy's error state is local to a thread, and nutpie calls from its own.
        with np.errstate(all="ignore"):
            value, gradient = density(x)
        # nutpie panics at a gradient with an exact zero, as on a plateau.
        return value, gradient + 1e-100

    def recorded(x: Array) -> dict[str, Array]:
        return {"x": np.array(x)}

    model = nutpie_model(
        ndim=len(start),
        make_logp_fn=lambda: guarded,
        make_expand_fn=lambda *seeds: recorded,
        expanded_dtypes=[np.dtype("float64")],
        expanded_shapes=[(len(start),)],
        expanded_names=["x"],
        make_initial_point_fn=lambda seed: np.array(start),
    )
    # Not blocking, because a blocking call swallows Ctrl-C and returns a partial trace.
    running = nutpie.sample(
        model,
        draws=draws,
        tune=tune,
        chains=1,
        cores=1,
        maxdepth=_DEEPEST_TREE,
        seed=seed,
        progress_bar=False,
        return_raw_trace=True,
        blocking=False,
    )
    try:
        [values], [stats] = running.wait().get_arrow_trace()
    except KeyboardInterrupt:
        running.cancel()
        raise
    points = _column(values, "x").reshape(-1, len(start))
    return points[-draws:], _column(stats, "diverging")[-draws:]


def _column(batch: Any, name: str) -> Array:
    column = pyarrow.array(batch.column(name))
    return np.asarray(column.flatten() if hasattr(column, "flatten") else column)
