"""The true quantity of a scenario, and how well its trials estimate it.

A ratio whose denominator has few events may have no posterior mean, and a few trials may have
intervals a million times as wide as the rest. No Monte Carlo error holds for an average of those,
so it is not stated.
"""

import numpy as np

from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.posterior.records import has_no_mean
from pymc_npp.design.samples import Averages, Sample

FAR_TAILS = (
    "Some figures of estimation are not stated. They would rest on the far tail of a posterior, or "
    "on a single trial, as those of a ratio do when events are few. The chance of success and the "
    "coverage are not affected. For the others, take a difference or a log ratio as the quantity."
)
_WIDTH_ERROR = 0.002  # the share by which intervals from few points may be off, on average
# With at least this many trials, a mean is not stated if one trial has over this share of its sum.
_ENOUGH_TRIALS, _LARGEST_SHARE = 100, 0.4
_ROUNDING = 1e-7  # of the true quantity: a smaller sd is no variation


def estimation(final: Array, truth: Array, variance: Array, over: Averages) -> dict[str, float]:
    """Bias, RMSE and width, from each trial's record at its stop. `variance` is the truth's."""
    names = [name + end for name in ("bias", "rmse", "width") for end in ("", "_mcse")]
    row = dict.fromkeys(names, np.nan)
    if has_no_mean(final)[over.plausible].any():
        return row
    over = over.without(has_no_mean(final))
    miss = final["estimate"] - truth
    widths = final["upper"] - final["lower"]
    if not _rests_on_one_trial(np.abs(miss), over):
        row |= over.average("bias", miss)
    if not _rests_on_one_trial(miss**2, over):
        row["rmse"] = over.mean(miss**2 + variance) ** 0.5
        row["rmse_mcse"] = over.error(miss**2) / (2 * row["rmse"] + 1e-300)
    if not _rests_on_one_trial(widths, over):
        row["width"] = over.mean(widths)
        row["width_mcse"] = float(np.hypot(over.error(widths), _WIDTH_ERROR * row["width"]))
    return row


def _rests_on_one_trial(sizes: Array, over: Averages) -> bool:
    sizes = sizes[over.good]
    if over.is_exact or len(sizes) < _ENOUGH_TRIALS:
        return False
    return bool(sizes.max() > _LARGEST_SHARE * sizes.sum())


def true_quantities(design: Design, index: int, sample: Sample) -> dict[str, float]:
    """The columns ``true_<quantity>``, unless the scenario itself gives the quantity.

    One that varies among trials, as with a sampling prior, has its mean and the error of that.
    """
    scenario = design.scenarios[index]
    over = Averages(sample, 0)
    row = {}
    truths = [sample.truth] if sample.truths is None else sample.truths.T
    for name, truth in zip(design.quantity_names, truths, strict=False):
        if name in scenario.values:
            continue
        mean = over.mean(truth)
        sd = np.sqrt(over.mean((truth - mean) ** 2 + np.nan_to_num(sample.truth_variance)))
        # Rounded, so that a difference of 0.3 less 0.1 is 0.2.
        row[f"true_{name}"] = float(f"{mean:.12g}")
        if sd > _ROUNDING * abs(mean) + 1e-14:
            of_draws = sd / np.sqrt(scenario.size) if scenario.is_drawn else 0.0
            row[f"true_{name}_mcse"] = float(np.hypot(over.error(truth), of_draws))
    return row
