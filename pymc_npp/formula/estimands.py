"""Predict each current patient under every arm, and name what is made of those predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_npp.formula.families import Arms
from pymc_npp.formula.frames import CURRENT
from pymc_npp.formula.predictor import Predictor


def under_each_arm(predictor: Predictor) -> list[Arms]:
    """For repeated measures, each patient counts once, at the last visit."""
    trial, rows = predictor.trial, predictor.trial.rows_of(CURRENT)
    table = trial.table
    if trial.visit is not None:
        own = trial.data.iloc[rows].reset_index(drop=True)
        rows = rows[own.groupby("subject")["visit"].idxmax().to_numpy()]
    patients = trial.data["n"].to_numpy()[rows] if "n" in trial.data else np.ones(len(rows))
    shares, offset, matrices = (
        patients / patients.sum(),
        trial.data["offset"].to_numpy()[rows],
        [],
    )
    for arm in trial.arms:
        # The other rows come too, so that every level is there.
        changed = pd.concat([table.iloc[rows], table], ignore_index=True)
        changed.loc[: len(rows) - 1, trial.treatment] = arm
        if trial.visit is not None:
            changed.loc[: len(rows) - 1, trial.visit] = table[trial.visit].cat.categories[-1]
        matrices.append(trial.design.of(changed)[: len(rows)])
    control, found = predictor.eta(rows, CURRENT, matrices[0]), []
    for change in (matrix - matrices[0] for matrix in matrices[1:]):
        difference, is_constant = (
            predictor.linear((shares @ change)[None], CURRENT)[0],
            not np.ptp(change, axis=0).any(),
        )
        difference = predictor.linear(change[:1], CURRENT)[0] if is_constant else difference
        treated = control + (difference if is_constant else predictor.linear(change, CURRENT))
        found.append(Arms(control, treated, difference, is_constant, offset, shares))
    return found


def add_estimands(predictor: Predictor, compared: Sequence[Arms]) -> dict[str, str]:
    """Return each in words."""
    extras, dims = predictor.extras(CURRENT), predictor.arm_dims
    by_arm = [predictor.trial.family.estimands(arms, extras) for arms in compared]
    for name in by_arm[0]:
        graphs = [estimands[name][0] for estimands in by_arm]
        pm.Deterministic(name, pt.stack(graphs) if dims else graphs[0], dims=dims or None)
    return {name: words for name, (_, words) in by_arm[0].items()}
