"""Several claims in one trial, one for each element of a vector."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.estimation import estimation
from pymc_npp.design.posterior.records import at_stop
from pymc_npp.design.samples import Averages, Sample, by_scenario


def _accepted(sample: Sample, analysis: int) -> Array:
    """Flags with the axes (trial, element)."""
    _, final = at_stop(sample.judged[:, analysis])
    return final["claims"]["success"] == 1


def familywise_error(sample: Sample, over: Averages, analysis: int) -> dict[str, float]:
    assert sample.holds is not None
    is_wrong = (_accepted(sample, analysis) & ~sample.holds).any(axis=1)
    has_no_false_claim = sample.has_fixed_claims and bool(sample.holds[over.good].all())
    return over.rate("familywise_error", is_wrong, is_certain=has_no_false_claim)


def claims_table(design: Design, samples: Sequence[Sample]) -> pd.DataFrame:
    rows = []
    for sample in samples:
        assert sample.holds is not None and sample.truths is not None
        over = Averages(sample, 0)
        _, final = at_stop(sample.records[:, 0])
        accepted = _accepted(sample, 0)
        for element in range(len(design.elements)):
            own = final["claims"][:, element]
            truth, holds = sample.truths[:, element], sample.holds[:, element]
            row = {"truth": over.mean(truth), "holds": over.mean(holds)}
            row |= over.rate("success", accepted[:, element])
            figures = estimation(own, truth, np.zeros(len(truth)), over)
            row |= {name: figures[name] for name in ("bias", "bias_mcse")}
            covers = (own["lower"] <= truth) & (truth <= own["upper"])
            rows.append(row | over.rate("coverage", covers))
    return by_scenario(design, rows, "element", design.elements)
