"""The largest sizes that an analysis takes. Beyond them it would run out of memory, or for days."""

from collections.abc import Sized
from typing import Any

import numpy as np

from pymc_npp.basics.arguments import number_between, whole_number

MOST_DRAWS = 1_000_000
LARGEST_POOL = 10_000_000
MOST_DRAWN_NUMBERS = 500_000_000  # 4 GB
FINEST_PRECISION = 1e-5
MOST_LEVELS = 2_000  # of a0 or of a weight, which all share one pool
MOST_DATA_VALUES = 500  # of a pm.Data, each with an analysis of its own
MOST_SURFACE_LEVELS = 200  # of a0, at each value of a pm.Data
MOST_COMPONENTS = 20


def _at_most(name: str, count: int, limit: int, remedy: str) -> int:
    if count > limit:
        raise ValueError(f"{name} must be at most {limit:,}, not {count:,}. {remedy}")
    return count


def read_draws(draws: Any) -> int:
    remedy = "Ask for fewer, or join the draws of several calls with different seeds."
    return _at_most("draws", whole_number("draws", draws, minimum=1), MOST_DRAWS, remedy)


def read_max_draws(max_draws: Any) -> int:
    count = whole_number("max_draws", max_draws, minimum=1000)
    return _at_most("max_draws", count, LARGEST_POOL, "They are all held in memory, so lower it.")


def read_max_components(max_components: Any) -> int:
    count = whole_number("max_components", max_components, minimum=1)
    remedy = "If so many fit poorly, approximate another scale, such as the log."
    return _at_most("max_components", count, MOST_COMPONENTS, remedy)


def read_precision(precision: float | None) -> float | None:
    if precision is None:
        return None
    precision = number_between("precision", precision, 0, np.inf)
    if not FINEST_PRECISION <= precision < 1:
        raise ValueError(
            f"precision must be at least {FINEST_PRECISION:g} and below 1, not {precision:g}. It "
            "is the error wanted, as a share of the posterior sd: try 0.005."
        )
    return precision


def require_few_values(name: str, values: Any, limit: int) -> None:
    """Count the values without making an array, which for a long range would fill the memory."""
    if hasattr(values, "shape"):
        count = int(np.prod(values.shape))
    else:
        count = len(values) if isinstance(values, Sized) else 1
    remedy = "Use a coarser grid: tipping points are sought between its values too."
    _at_most(f"The length of {name}", count, limit, remedy)


def require_room_for(draws: int, sizes: dict[str, int]) -> None:
    """`sizes` has the numbers in one draw of each variable."""
    each = sum(sizes.values())
    if draws * each > MOST_DRAWN_NUMBERS:
        largest = max(sizes, key=lambda name: sizes[name])
        raise ValueError(
            f"{draws:,} draws of {each:,} numbers each exceed the limit of {MOST_DRAWN_NUMBERS:,} "
            f"numbers. Ask for at most {MOST_DRAWN_NUMBERS // each:,} draws. The largest variable "
            f"is {largest!r}."
        )
