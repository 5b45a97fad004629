"""How often two stated errors hold the truth, for each figure of a report and of a curve."""

import warnings
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from tests import stated_errors

SEEDS = 20


def _covered(count: int, kind: str, seeds: int) -> dict[str, Any]:
    scores = defaultdict(list)
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore"):
            found = stated_errors.z_scores(count, kind, seed)
        for part in found.values():
            for figure, values in part.items():
                scores[figure] += list(values)
        scores["the borrowing row"] += [values[-2] for values in found["estimates"].values()]
    shares = {name: np.mean(np.abs(values) <= 2) for name, values in scores.items() if values}
    return {"Sources": count, "a0": kind} | {
        name.capitalize(): f"{share:.0%}" for name, share in shares.items()
    }


def coverage(seeds: int = SEEDS) -> pd.DataFrame:
    return pd.DataFrame(
        _covered(count, kind, seeds) for count in (1, 2, 6, 20) for kind in stated_errors.KINDS
    )
