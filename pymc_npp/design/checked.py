"""Set some of a design's trials, and its simulated data, beside what plain PyMC gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_npp.analysis.checked import concluded, normalizer_checks
from pymc_npp.analysis.crosscheck.nuts import Run, run_jobs
from pymc_npp.analysis.crosscheck.rows import Figure, Row, chance_of, confirmed, mean_of
from pymc_npp.analysis.crosscheck.trials import TrialData, drawn_rows, refit_job
from pymc_npp.basics.arguments import draw_seed
from pymc_npp.basics.progress import OnProgress
from pymc_npp.basics.types import Array
from pymc_npp.design.assembly import Design
from pymc_npp.design.data.simulation import TRIALS
from pymc_npp.design.posterior.judging import ESTIMATE_ERROR
from pymc_npp.design.posterior.records import FUNCTION_IN_DOUBT, at_stop, has_no_mean
from pymc_npp.design.samples import Averages, Sample
from pymc_npp.model.graphs.running import interpret
from pymc_npp.model.reading.observed import imputed_parts
from pymc_npp.results.cross_check import CrossCheck

_NEAREST = 5  # trials that are refitted for being near a threshold
_OTHERS = 3  # trials that are refitted at random
_RAREST = 1000  # an outcome that is refitted is at most so many times rarer than the likeliest
_DRAWN_TRIALS = 1000
_MOST_SCENARIOS = 4  # whose simulated data are checked
_A0_ERROR = 0.01
_NOTHING = Figure(np.nan, np.nan)


class _Picked(NamedTuple):
    scenario: int
    trial: int
    stage: int
    record: Any


def check_design(design: Design, samples: Sequence[Sample], report: OnProgress) -> CrossCheck:
    """Only the model's own analysis is checked, and none that is compared with it."""
    borrowing = design.borrowing
    rng = np.random.default_rng([design.seed, 1])
    checks = normalizer_checks(borrowing)
    picked = _pick(design, samples, rng)
    outputs = list(design.quantity)
    if borrowing.a0 is not None:
        outputs.append(borrowing.a0)
    has_gaps = any(imputed_parts(borrowing.model, name) for name in design.flow.terms)
    jobs = [each.job for each in checks]
    doubt = ""
    if has_gaps:
        doubt = "the model imputes missing outcomes, which a refit cannot be given"
    elif not outputs:
        doubt = "there is no quantity to compare"
    elif not picked:
        doubt = "no trial was analysed"
    else:
        trials = _trial_data(design, samples, picked)
        jobs.append(refit_job(borrowing, outputs, trials, [each.record["a0"] for each in picked]))
    of_data: list[Row] = []
    if design.flow.drawn and not has_gaps:
        evenly = np.linspace(0, len(samples) - 1, _MOST_SCENARIOS).round().astype(int)
        for index in np.unique(evenly).tolist():
            of_data += _drawn(design, index, samples[index], rng)

    def rows_from(draws: int) -> list[Row]:
        runs = run_jobs(jobs, draws, rng, design.options.executor, report)
        rows = [row for each in checks for row in each.rows(runs[0])]
        if doubt:
            return [*rows, Row("refitted trials", _NOTHING, _NOTHING, doubt), *of_data]
        for each, run in zip(picked, runs[-1], strict=True):
            rows += _refitted(design, each, run)
        return rows + of_data

    return concluded(confirmed(rows_from))


def _pick(design: Design, samples: Sequence[Sample], rng: np.random.Generator) -> list[_Picked]:
    """The trials nearest to a threshold, and some at random, each as of its stop."""
    found = []
    gaps = []
    bounds = np.array([design.analyst.rule.bounds(k) for k in range(len(design.seen))], dtype=float)
    for scenario, sample in enumerate(samples):
        stage, final = at_stop(sample.records[:, 0])
        is_likely = sample.weights >= sample.weights.max() / _RAREST
        usable = np.flatnonzero(Averages(sample, 0).good & is_likely)
        # Trials with the same data have the same record, byte for byte, and count once.
        as_bytes = final[usable].view(f"V{final.itemsize}")
        _, firsts = np.unique(as_bytes, return_index=True)
        usable = usable[firsts]
        found += [_Picked(scenario, k, stage[k], final[k]) for k in usable.tolist()]
        distances = np.abs(final["probability"][usable, None] - bounds[stage[usable]])
        gaps += np.nan_to_num(distances, nan=1).min(axis=1).tolist()
    order = rng.permutation(len(found))  # to break ties at random
    order = order[np.argsort(np.array(gaps)[order], kind="stable")]
    nearest = order[:_NEAREST]
    others = rng.permutation(order[_NEAREST:])[:_OTHERS]
    return [found[k] for k in [*nearest, *others]]


def _data(design: Design, sample: Sample, scenario: int, trial: int, stage: int) -> Sequence[Array]:
    if sample.counts is None:
        return design.simulator.trial(TRIALS, scenario, trial).data(stage)
    return design.simulator.of_counts(sample.counts[trial], stage)


def _by_name(design: Design, trials: Sequence[Sequence[Array]]) -> list[dict[str, Array]]:
    """Name each trial's data, and add any pm.Data that holds outcomes and is read elsewhere."""
    flow = design.flow
    homes = list(dict.fromkeys(slot.home for slot in flow.slots if slot.positions is not None))
    graphs = [*(slot.input for slot in flow.slots), *flow.express(homes)]
    names = [each.name for each in [*flow.slots, *homes]]
    evaluate = interpret(flow.inputs, graphs)
    return [dict(zip(names, evaluate(*data), strict=True)) for data in trials]


def _trial_data(
    design: Design, samples: Sequence[Sample], picked: Sequence[_Picked]
) -> list[TrialData]:
    trials = [
        _data(design, samples[each.scenario], each.scenario, each.trial, each.stage)
        for each in picked
    ]
    return [
        (named, _counted_rows(design, each.stage, data))
        for each, data, named in zip(picked, trials, _by_name(design, trials), strict=True)
    ]


def _counted_rows(design: Design, stage: int, data: Sequence[Array]) -> dict[str, Array]:
    """For each current term, flag the rows that have arrived by this stage and are not missing."""
    flow = design.flow
    counted = {}
    for name, term in flow.terms.items():
        seen = np.isin(np.arange(term.row_count), design.seen[stage].get(name, []))
        counted[name] = seen.reshape(() if term.rows is None else -1)
    for slot in flow.slots:
        if slot.present is not None:
            present = data[flow.inputs.index(slot.present)]
            counted[slot.name] = (counted[slot.name] & present.T).T  # rows are the first axis
    return counted


def _refitted(design: Design, picked: _Picked, run: Run) -> list[Row]:
    record, rule = picked.record, design.analyst.rule
    found = []
    for at, label in enumerate(design.elements):
        values = run.outputs[..., at]
        own, suffix = record, ""
        if len(design.elements) > 1:
            own, suffix = record["claims"][at], f" of {label}"
        if not has_no_mean(own):
            estimate = Figure(own["estimate"], ESTIMATE_ERROR * own["sd"])
            found.append((f"estimate{suffix}", estimate, mean_of(values)))
        chances = [] if rule.claim is None else [(suffix, rule.claim, own)]
        if rule.recorded:
            pairs = zip(rule.recorded, own["criteria"], strict=True)
            chances = [(f"{suffix} that {c.claim.text}", c.claim, each) for c, each in pairs]
        for words, claim, each in chances:
            error = 0.0 if each["error"] == FUNCTION_IN_DOUBT else each["error"]
            chance = Figure(each["probability"], error)
            holds = claim.holds(values.ravel()).reshape(values.shape)
            found.append((f"probability{words}", chance, chance_of(holds, chance.value)))
    if design.borrowing.a0 is not None:
        a0 = run.outputs[..., -design.borrowing.source_count :].mean(axis=2)
        found.append(("mean a0", Figure(record["a0"].mean(), _A0_ERROR), mean_of(a0)))
    title = f"{design.scenarios[picked.scenario].label}, trial {picked.trial}"
    return [Row(f"{title}: {name}", ours, theirs, run.doubt) for name, ours, theirs in found]


def _drawn(design: Design, index: int, sample: Sample, rng: np.random.Generator) -> list[Row]:
    """For exact sums, outcomes are picked by the chances that the sums gave them."""
    scenario, simulator = design.scenarios[index], design.simulator
    numbers = np.arange(_DRAWN_TRIALS)
    truths = [scenario.draw(simulator.rng(TRIALS, index, k)) for k in numbers.tolist()]
    if sample.counts is not None:
        chances = sample.weights / sample.weights.sum()
        numbers = rng.choice(len(sample.counts), len(numbers), p=chances)
    last = len(design.seen) - 1
    trials = _by_name(design, [_data(design, sample, index, k, last) for k in numbers.tolist()])
    outcomes = {
        slot.name: np.array([trial.pop(slot.name) for trial in trials])
        for slot in design.flow.drawn
    }
    given = [
        dict(zip(scenario.full_names, truth.values(), strict=True)) | rest
        for truth, rest in zip(truths, trials, strict=True)
    ]
    # A listed outcome comes with no draw of a sampling prior to be paired with.
    is_paired = sample.counts is None or scenario.size == 1
    title = str(scenario.label)
    return drawn_rows(design.borrowing, title, given, outcomes, draw_seed(rng), is_paired)
