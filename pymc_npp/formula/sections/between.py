"""Each study beside the prior for the new one, and the sd between them."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_npp.basics.draws import quantile_table
from pymc_npp.basics.types import Array
from pymc_npp.formula.families.family import Family
from pymc_npp.formula.model.parameters import Parameters
from pymc_npp.formula.studies.frames import CURRENT
from pymc_npp.formula.summaries.population import Population, mean_contrast, patients_in
from pymc_npp.plots import trials
from pymc_npp.results.chapters import Picture

_NEW = "the prior for a new study"


class _Compared(NamedTuple):
    """One thing in which the studies differ, by the names of its variables."""

    what: str
    is_level: bool
    population: Population
    columns: Array  # of the parameter that differs
    others: Mapping[str, Array]  # the columns of each further coefficient
    common: str
    by_study: str
    sd: str
    titles: list[str]


def between_note(parameters: Parameters) -> Any:
    compared = [each for key in parameters.varying for each in _compared(parameters, key)]
    return partial(_section, parameters.trial.family, compared) if compared else []


def _compared(parameters: Parameters, key: str) -> Iterator[_Compared]:
    trial, varying = parameters.trial, parameters.varying[key]
    if key == "Intercept":
        counts = trial.current_patients.to_numpy()
        whose = "the controls'" if trial.arms else "the"
        controls = patients_in(trial, 0, trial.last_visit, counts / counts.sum())
        populations = {f"{whose} {trial.family.level}": controls}
    else:
        scale = trial.family.scale.replace("_", " ")
        populations = {
            f"the {scale}, {label} against {trial.arms[0]}": mean_contrast(trial, arm)
            for arm, label in enumerate(trial.arms[1:], 1)
        }
    titles = [trial.studies[study].title for study in varying.studies]
    for what, population in populations.items():
        others = {
            parameters.names[other, CURRENT]: term.at
            for other, term in parameters.terms.items()
            if other != key and population.matrix[:, term.at].any()
        }
        yield _Compared(
            what,
            is_level=key == "Intercept",
            population=population,
            columns=parameters.terms[key].at,
            others=others,
            common=varying.common.name,
            by_study=varying.by_study.name,
            sd=varying.sd.name,
            titles=titles,
        )


def _section(family: Family, compared: list[_Compared], asked: Any) -> list[Any]:
    wanted = [name for c in compared for name in (c.common, c.by_study, c.sd, *c.others)]
    random = {v.name for v in [*asked.model.free_RVs, *asked.model.deterministics]}
    names = [name for name in dict.fromkeys(wanted) if name in random]
    dataset = asked.given_history(names)
    draws = {name: dataset[name].to_numpy()[0] for name in names}
    rng = np.random.default_rng(asked.random_seed)
    parts: list[Any] = [
        "These figures are from the histories alone, at a0 = 1, for patients like the trial's. "
        "Each study is drawn toward the others."
    ]
    for each in compared:
        by_title = zip(each.titles, draws[each.by_study].swapaxes(0, 1), strict=True)
        sd = draws[each.sd] if each.sd in draws else asked.model[each.sd].get_value()
        common = draws[each.common]
        new = common + (sd * rng.standard_normal(common.shape).T).T
        values = [*by_title, (_NEW, new)]
        scaled = {title: _on_its_scale(family, each, draws, own) for title, own in values}
        table = _table(scaled, each.what, asked.interval)
        draw = partial(trials.studies, table, bool(family.ratio) and not each.is_level)
        name = "studies" if each is compared[0] else f"studies, {each.what}"
        caption = f"Each study beside {_NEW}."
        parts += [table, Picture(name, caption, draw, [0.2 + 0.25 * len(table)])]
    for name, is_level in {each.sd: each.is_level for each in compared}.items():
        what = f"sd of the {'level' if is_level else 'effect'} between studies"
        if name in draws:
            given = {
                "the histories": draws[name],
                "all the data": asked.evaluate([asked.model[name]])[0],
            }
            parts.append(_table(given, f"the {what}, given", asked.interval))
        else:
            known = float(asked.model[name].get_value())
            parts.append(f"The {what} is fixed at {known:g}.")
    return parts


def _on_its_scale(
    family: Family, compared: _Compared, draws: Mapping[str, Array], value: Array
) -> Array:
    """From the draws of one study's value of the parameter."""
    population = compared.population

    def term(coefficient: Array, columns: Array) -> Array:
        # The first dim runs fastest through the columns.
        return (
            coefficient.reshape(len(coefficient), -1, order="F") @ population.matrix[:, columns].T
        )

    rest = population.offset + sum(term(draws[name], at) for name, at in compared.others.items())
    eta = rest + term(value, compared.columns)
    if not compared.is_level:
        return np.exp(eta[:, 0]) if family.ratio else eta[:, 0]
    common = rest + term(draws[compared.common], compared.columns)
    return np.asarray(family.level_of(eta, common) @ population.shares)


def _table(draws: Mapping[str, Array], name: str, interval: float) -> pd.DataFrame:
    rows = [quantile_table(each, interval) for each in draws.values()]
    return pd.concat(rows).set_axis(pd.Index(draws, name=name))
