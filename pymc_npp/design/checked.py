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
from pymc_npp.design.data.outcomes import counts_as_data
from pymc_npp.design.data.simulation import TRIALS
from pymc_npp.design.posterior.judging import ESTIMATE_ERROR
from pymc_npp.design.posterior.records import at_stop, has_no_mean
from pymc_npp.design.samples import Averages, Sample
from pymc_npp.model.graphs.tools import interpret
from pymc_npp.model.reading.observed import imputed_parts
from pymc_npp.results.cross_check import CrossCheck

_NEAREST, _OTHERS = 5, 3  # trials that are refitted
_DRAWN_TRIALS, _MOST_SCENARIOS = 1000, 4
_A0_ERROR = 0.01
_NOTHING = Figure(np.nan, np.nan)


class _Picked(NamedTuple):
    scenario: int
    trial: int
    stage: int
    record: Any


def check_design(design: Design, samples: Sequence[Sample], report: OnProgress) -> CrossCheck:
    """It checks the model's own analysis, not those that are compared with it."""
    borrowing, rng = design.borrowing, np.random.default_rng([design.seed, 1])
    checks, picked = normalizer_checks(borrowing), _pick(design, samples, rng)
    outputs = [*design.quantity, *([] if borrowing.a0 is None else [borrowing.a0])]
    has_gaps = any(imputed_parts(borrowing.model, name) for name in design.flow.terms)
    reasons = {
        "the model imputes missing outcomes, which a refit cannot be given": has_gaps,
        "there is no quantity to compare": not outputs,
        "no trial was analysed": not picked,
    }
    doubt = next((text for text, holds in reasons.items() if holds), "")
    jobs = [each.job for each in checks]
    if not doubt:
        trials = _named(design, samples, picked)
        jobs.append(refit_job(borrowing, outputs, trials, [p.record["a0"] for p in picked]))
    spread = np.unique(np.linspace(0, len(samples) - 1, _MOST_SCENARIOS).round().astype(int))
    drawn = spread.tolist() if design.flow.drawn and not has_gaps else []
    others = [row for index in drawn for row in _drawn(design, index, samples[index], rng)]

    def rows_from(draws: int) -> list[Row]:
        runs = run_jobs(jobs, draws, rng, design.options.executor, report)
        rows = [row for each in checks for row in each.rows(runs[0])]
        if doubt:
            return [*rows, Row("refitted trials", _NOTHING, _NOTHING, doubt), *others]
        for each, run in zip(picked, runs[-1], strict=True):
            rows += _refitted(design, each, run)
        return rows + others

    return concluded(confirmed(rows_from))


def _pick(design: Design, samples: Sequence[Sample], rng: np.random.Generator) -> list[_Picked]:
    """The trials nearest to a threshold, and some at random, each as of its stop."""
    found, gaps = [], []
    bounds = np.array([design.analyst.rule.bounds(k) for k in range(len(design.seen))], dtype=float)
    for scenario, sample in enumerate(samples):
        stage, final = at_stop(sample.records[:, 0])
        is_likely = sample.weights >= sample.weights.max() / 1000
        usable = np.flatnonzero(Averages(sample, 0).good & is_likely)
        # Trials with the same data are one.
        usable = usable[np.unique(final[usable].view(f"V{final.itemsize}"), return_index=True)[1]]
        found += [_Picked(scenario, k, stage[k], final[k]) for k in usable.tolist()]
        distances = np.abs(final["probability"][usable, None] - bounds[stage[usable]])
        gaps += np.nan_to_num(distances, nan=1).min(axis=1).tolist()
    order = rng.permutation(len(found))
    order = order[np.argsort(np.array(gaps)[order], kind="stable")]
    return [found[k] for k in [*order[:_NEAREST], *rng.permutation(order[_NEAREST:])[:_OTHERS]]]


def _data(design: Design, sample: Sample, scenario: int, trial: int, stage: int) -> Sequence[Array]:
    if sample.counts is None:
        return design.simulator.trial(TRIALS, scenario, trial).data(stage)
    return [values[0] for values in counts_as_data(design.flow, sample.counts[[trial]])]


def _by_name(design: Design, trials: Sequence[Sequence[Array]]) -> list[dict[str, Array]]:
    """With any pm.Data that both holds outcomes and is read elsewhere."""
    flow = design.flow
    homes = list(dict.fromkeys(slot.home for slot in flow.slots if slot.positions is not None))
    graphs = [*(slot.input for slot in flow.slots), *flow.express(homes)]
    names, values = [each.name for each in [*flow.slots, *homes]], interpret(flow.inputs, graphs)
    return [dict(zip(names, values(*data), strict=True)) for data in trials]


def _named(design: Design, samples: Sequence[Sample], picked: Sequence[_Picked]) -> list[TrialData]:
    flow, found = design.flow, []
    trials = [_data(design, samples[each.scenario], *each[:3]) for each in picked]
    for each, data, values in zip(picked, trials, _by_name(design, trials), strict=True):
        weights = {}
        for name, term in flow.terms.items():
            seen = np.isin(np.arange(term.row_count), design.seen[each.stage].get(name, []))
            weights[name] = seen.reshape(() if term.rows is None else -1)
        for slot in (slot for slot in flow.slots if slot.present is not None):
            weights[slot.name] = (weights[slot.name] & data[flow.inputs.index(slot.present)].T).T
        found.append((values, weights))
    return list(found)


def _refitted(design: Design, picked: _Picked, run: Run) -> list[Row]:
    record, claim, found = picked.record, design.analyst.rule.claim, []
    for at, label in enumerate(design.elements):
        values, is_one = run.outputs[..., at], len(design.elements) == 1
        own, of = (record, "") if is_one else (record["claims"][at], f" of {label}")
        estimate = Figure(own["estimate"], ESTIMATE_ERROR * own["sd"])
        if not has_no_mean(own):
            found.append((f"estimate{of}", estimate, mean_of(values)))
        if claim is not None:
            chance = Figure(own["probability"], own["error"] % 1)
            holds = claim.holds(values.ravel()).reshape(values.shape)
            found.append((f"probability{of}", chance, chance_of(holds, chance.value)))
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
    outcomes = {s.name: np.array([each.pop(s.name) for each in trials]) for s in design.flow.drawn}
    given = [
        dict(zip(scenario.full_names, truth.values(), strict=True)) | rest
        for truth, rest in zip(truths, trials, strict=True)
    ]
    rows = drawn_rows(design.borrowing, str(scenario.label), given, outcomes, draw_seed(rng))
    # A listed outcome comes with no draw of a sampling prior to be paired with.
    is_paired = sample.counts is None or scenario.size == 1
    return [row for number, row in enumerate(rows) if is_paired or number % 3 < 2]
