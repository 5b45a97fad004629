"""The row of one scenario in a design's tables: its rates and means over the trials."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.claims import familywise_error
from pymc_npp.design.data.planned import TALLIES
from pymc_npp.design.estimation import estimation, true_quantities
from pymc_npp.design.posterior.records import Route, at_stop, has_no_mean
from pymc_npp.design.samples import Averages, Sample


def summary_row(design: Design, index: int, sample: Sample) -> dict[str, Any]:
    """For the model's own analysis of the scenario with this index."""
    over = Averages(sample, 0)
    # A trial counts under the costliest route that any of its stages took.
    route = np.nan_to_num(sample.records["route"][:, 0]).max(axis=1)
    row: dict[str, Any] = _main_measures(design, sample, over, 0)
    row["trials"] = len(route)
    row["failed"] = int((~over.good).sum())
    row["reweighted"] = over.mean(route != Route.NUTS)
    values = design.scenarios[index].values
    terms = {f"true_{name}": value for name, value in design.protocol_terms[index].items()}
    row |= terms
    row |= {f"true_{name}": value.item() for name, value in values.items() if value.size == 1}
    for name, value in true_quantities(design, index, sample).items():
        # Under a point, the mean over the trials' patients would only be a rougher figure.
        if design.scenarios[index].size > 1 or name.removesuffix("_mcse") not in terms:
            row[name] = value
    row |= _further_measures(design, sample, over, 0)
    row |= {f"by_{each.name.lower()}": over.mean(route == each) for each in Route}
    if over.is_exact:
        row["left_out"] = max(0.0, 1 - sample.weights[over.good].sum())
    return row


def comparison_rows(design: Design, sample: Sample) -> list[dict[str, float]]:
    """One for the model's own analysis, and one for each that is compared with it."""
    _, final = at_stop(sample.records)
    rows = []
    for analysis in design.positions:
        over = Averages(sample, analysis)
        row = _main_measures(design, sample, over, analysis)
        paired = Averages(sample, 0, analysis)
        change = final["success"][:, 0] - final["success"][:, analysis]
        row["difference"] = paired.mean(change)
        if sample.exact_error is not None and analysis != 0:
            row["difference_mcse"] = float(np.hypot(*sample.exact_error[[0, analysis]]))
        else:
            row["difference_mcse"] = paired.error(change)
        row |= _further_measures(design, sample, over, analysis)
        row["failed"] = int((~over.good).sum())
        rows.append(row)
    return rows


def a0_by_column(design: Design, final: Array) -> dict[str, Array]:
    """Each trial's posterior mean of each source's a0, from the records of the stops."""
    if design.borrowing.is_plain:
        return {}
    return dict(zip(design.borrowing.discount.columns, final["a0"].T, strict=False))


def tallies_at(sample: Sample, stage: Array) -> dict[str, Array]:
    """The tallies that the plan keeps, such as of events, at the given stage of each trial."""
    if sample.tallies is None:
        return {}
    found = zip(TALLIES, sample.tallies[np.arange(len(stage)), stage].T, strict=True)
    return {name: values for name, values in found if not np.isnan(values).all()}


def _main_measures(
    design: Design, sample: Sample, over: Averages, analysis: int
) -> dict[str, float]:
    _, final = at_stop(sample.records[:, analysis])
    _, judged = at_stop(sample.judged[:, analysis])
    row = over.rate("success", judged["success"])
    if sample.exact_error is not None:
        row["success_mcse"] = float(sample.exact_error[analysis])
    row |= {name: over.mean(a0) for name, a0 in a0_by_column(design, final).items()}
    if sample.holds is not None:
        row |= familywise_error(sample, over, analysis)
    elif design.quantity:
        figures = estimation(final, sample.truth, sample.truth_variance, over)
        row |= {name: figures[name] for name in ("bias", "bias_mcse", "rmse", "rmse_mcse")}
        row |= over.rate("coverage", sample.covered[:, analysis])
        row |= {name: figures[name] for name in ("width", "width_mcse")}
    return row


def _further_measures(
    design: Design, sample: Sample, over: Averages, analysis: int
) -> dict[str, float]:
    """The measures that only some designs have."""
    stage, final = at_stop(sample.records[:, analysis])
    row: dict[str, float] = {}
    if design.may_stop:
        row |= _stopping(design, sample, over, analysis)
    for name, values in tallies_at(sample, stage).items():
        if name == "short_of_events":
            assert design.planned is not None
            row |= over.rate(name, values, is_certain=design.planned.always_reaches_its_events)
        else:
            row |= over.average(f"expected_{name}", values)
    has_sampling_prior = any(scenario.size > 1 for scenario in design.scenarios)
    if design.analyst.rule.claim is not None and has_sampling_prior:
        row |= _benefit(sample, over, final["success"])
    is_comparison = sample.records.shape[1] > 1
    if is_comparison and not design.borrowing.is_plain:
        row |= _patients_borrowed(design, sample, over, stage, final)
    return row


def _stopping(design: Design, sample: Sample, over: Averages, analysis: int) -> dict[str, float]:
    stage, final = at_stop(sample.records[:, analysis])
    # No probability is below a bound of 0.
    rule = design.analyst.rule
    is_never_futile = not (any(rule.futility) or rule.futile_if)
    row = over.rate("futility", final["futility"], is_certain=is_never_futile)
    stops = {"success": at_stop(sample.judged[:, analysis]), "futility": (stage, final)}
    for name, (stopped_at, decisions) in stops.items():
        for index in range(len(design.seen)):
            row[f"{name}[{index + 1}]"] = over.mean(decisions[name] * (stopped_at == index))
    row |= over.average("expected_size", design.sizes[stage])
    if np.isnan(row["expected_size"]):
        row["expected_size_mcse"] = np.nan
    return row


def _benefit(sample: Sample, over: Averages, success: Array) -> dict[str, float]:
    """How success goes with the truth of the claim, where a sampling prior makes that vary."""
    benefit = over.mean(sample.benefit)
    is_settled = sample.has_fixed_claims and benefit in (0, 1)
    is_always_true = is_settled and benefit == 1
    row = {"benefit": benefit}
    row |= over.rate("power_given_benefit", success, sample.benefit)
    row |= over.rate("true_given_success", sample.benefit, success, is_certain=is_settled)
    row |= over.rate("false_success", success * (1 - sample.benefit), is_certain=is_always_true)
    return row


def _sd_of_log(records: Array) -> Array:
    """As for a log-normal. A ratio's own sd goes with its size, and so measures no precision."""
    with np.errstate(all="ignore"):
        return np.asarray(np.sqrt(np.log1p((records["sd"] / records["estimate"]) ** 2)))


def _patients_borrowed(
    design: Design, sample: Sample, over: Averages, stage: Array, final: Array
) -> dict[str, float]:
    """By ``a0 @ n0``, and by ``n * (variance without borrowing / variance with it - 1)``."""
    sizes = {"a0_times_n0": final["a0"] @ design.borrowing.historical_patients()}
    if design.unborrowed is not None and design.quantity:
        alone = sample.records[np.arange(len(stage)), design.unborrowed, stage]
        # A posterior with no mean has no variance either.
        has_no_variance = has_no_mean(alone) | has_no_mean(final)
        sd_alone, sd = (
            _sd_of_log(each) if design.is_of_a_ratio else each["sd"] for each in (alone, final)
        )
        sd_ratios = np.where(has_no_variance, np.nan, sd_alone) / sd
        if has_no_variance[over.plausible].any():
            sd_ratios[:] = np.nan
        sizes["borrowed"] = design.informing[stage] * (sd_ratios**2 - 1)
    row = {}
    for name, values in sizes.items():
        known = ~np.isnan(values)
        row[f"{name}_mean"] = over.mean(np.where(known, values, 0), known)
        row[f"{name}_max"] = pd.Series(values[over.plausible]).max()
    return row
