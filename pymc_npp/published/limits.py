"""How large a published study may be."""

from typing import Any

from pymc_npp.basics.arguments import whole_number

MOST_PATIENTS = 10_000_000
MOST_ROWS = 500  # of a table
MOST_POINTS = 100_000  # of a curve
MOST_REBUILT = 100_000  # patients of a curve


def read_patients(given: Any, what: str, least: int = 1, most: int = MOST_PATIENTS) -> float:
    count = whole_number(what, given, minimum=least)
    if count > most:
        raise ValueError(f"{what} is {count:,}, and at most {most:,} are allowed. Check it.")
    return float(count)
