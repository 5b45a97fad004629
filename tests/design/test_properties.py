"""Small random models with shared, chained and derived data, held to plain PyMC.

Each is written twice: as a user might hold its data, and plainly, with every outcome a variable.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest

import pymc_npp as npp
from pymc_npp.design.assembly import Design
from pymc_npp.design.data.outcomes import Outcomes
from pymc_npp.design.data.simulation import TRIALS
from pymc_npp.design.plan.options import Options
from tests.tools import PYTHON, SEED, logp_function

ROWS, NAMES, TRUTH, TRIAL_COUNT = 2, ("u", "v", "w"), {"a": 0.3, "b": -0.6}, 600
SEEDS = range(10 * SEED, 10 * SEED + 6)


@dataclass
class Recipe:
    families: list
    holders: list  # of each outcome: "constant", "own", "table" or "shared"
    covariates: list  # "x", "centred x", or an earlier outcome, read as a "variable" or as "data"

    @classmethod
    def random(cls, seed, counts=False):
        rng = np.random.default_rng(seed)
        families = rng.choice(["Binomial", "Poisson"] if counts else ["Normal", "Poisson"], 3)
        chains = [] if counts else ["variable", "data", "data"]
        covariates = [rng.choice(["x", "centred x", *(chains if k else [])]) for k in range(3)]
        holders = [
            rng.choice(
                ["own", "table", *([] if after == "data" else ["constant", "shared", "shared"])]
            )
            for after in [*covariates[1:], None]
        ]
        return cls(list(families), holders, covariates)

    def outcome(self, k, covariate, a, b, name=None, **options):
        mean, family = a + b * pm.math.tanh(covariate), getattr(pm, self.families[k])
        parameters = {"Normal": (mean, 0.7), "Poisson": (pm.math.exp(mean),)}
        parameters = parameters.get(self.families[k], (2, pm.math.sigmoid(mean)))
        return family(name, *parameters, **options) if name else family.dist(*parameters, **options)

    def covariate(self, k, x, earlier):
        return {"x": x, "centred x": 3 * (x - x.mean())}.get(self.covariates[k], earlier)

    def as_held(self, x, values):
        with pm.Model() as model:
            a, b, x = pm.Normal("a"), pm.Normal("b"), pm.Data("x", x)
            pm.Normal("old", a + b, 1, observed=[0.5, 1.0])
            table, shared = (
                pm.Data("table", np.column_stack(values)),
                pm.Data("zeros", np.zeros(ROWS)),
            )
            variable = held = None
            for k, (name, holder) in enumerate(zip(NAMES, self.holders, strict=True)):
                covariate = self.covariate(
                    k, x, variable if self.covariates[k] == "variable" else held
                )
                held = {"constant": values[k], "table": table[:, k], "shared": shared}.get(holder)
                held = pm.Data(f"{name}_data", values[k]) if held is None else held
                variable = self.outcome(k, covariate, a, b, name, observed=held)
        return npp.borrow(model, "old", a0=0.5)

    def plain_draws(self, x, values, seen):
        """The first `seen` rows of each outcome keep their values."""
        with pm.Model() as model:
            a, b, earlier = pm.Normal("a"), pm.Normal("b"), None
            for k, name in enumerate(NAMES):
                drawn = self.outcome(k, self.covariate(k, x, earlier), a, b, f"{name}_drawn")
                kept = pm.math.switch(np.arange(ROWS) < seen[k], values[k], drawn)
                earlier = pm.Deterministic(name, kept)
        fixed = pm.do(model, TRUTH)
        return np.hstack(
            pm.draw([fixed[n] for n in NAMES], TRIAL_COUNT, random_seed=SEED, mode=PYTHON)
        )

    def plain_model(self, x, values, seen):
        with pm.Model() as model:
            a, b = pm.Normal("a"), pm.Normal("b")
            for k, name in enumerate(NAMES):
                if seen[k]:
                    covariate = self.covariate(k, x, values[k - 1])[: seen[k]]
                    self.outcome(k, covariate, a, b, name, observed=values[k][: seen[k]])
        return model


def design_of(model, arrived=None, **options):
    options = Options(quantity="b", claim="> 0", random_seed=SEED, **options)
    return Design(model, {"": TRUTH}, options, arrived=arrived)


def outcomes_of(design, data):
    by_name = {slot.name: values for slot, values in zip(design.flow.slots, data, strict=True)}
    return [by_name[name] for name in NAMES]


def new_x(truth, rng):
    return {"x": np.array([1.5, -0.5])}


@pytest.mark.parametrize(
    "seen",
    [pytest.param((0, 0, 0), marks=pytest.mark.slow), (2, 1, 0)],
    ids=["from the start", "from an interim"],
)
@pytest.mark.parametrize("seed", SEEDS)
def test_data_are_drawn_as_pymc_draws_them(seed, seen):
    recipe, x = Recipe.random(seed), np.array([-1.0, 0.4])
    recipe.holders = ["own" if any(seen) and h == "shared" else h for h in recipe.holders]
    recipe.covariates[0] = "x" if any(seen) else recipe.covariates[0]
    values = [np.array(each) * any(seen) for each in ([3.0, 0.0], [0.0, 2.0], [1.0, 1.0])]
    arrived = {name: np.arange(count) for name, count in zip(NAMES, seen, strict=True) if count}
    # At the interim, those of `simulate` must not replace the covariates seen.
    design = design_of(recipe.as_held(x, values), arrived, simulate=new_x)
    trials = [design.simulator.trial(TRIALS, 0, k).data(0) for k in range(TRIAL_COUNT)]
    ours = np.array([np.hstack(outcomes_of(design, data)) for data in trials])
    theirs = recipe.plain_draws(x if any(seen) else new_x(0, 0)["x"], values, seen)
    products = [np.column_stack([y, y[:, ROWS:] * np.tanh(y[:, :-ROWS])]) for y in (ours, theirs)]
    error = np.sqrt(sum(each.var(axis=0) for each in products) / TRIAL_COUNT)
    assert (abs(np.subtract(*(each.mean(axis=0) for each in products))) <= 4.5 * error + 1e-9).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_each_look_has_the_density_of_a_model_built_on_its_data(seed):
    recipe, rng = Recipe.random(seed), np.random.default_rng(seed)
    look = ["u", npp.rows("v", [True, False])]
    model = recipe.as_held(np.zeros(ROWS), [np.zeros(ROWS)] * 3)
    design = design_of(model, looks=[look], simulate=new_x)
    data, points = design.simulator.trial(TRIALS, 0, 0).data(0), rng.normal(size=(3, 2))
    for stage, seen in zip(design.analyst.stages, [(2, 1, 0), (2, 2, 2)], strict=True):
        logp = logp_function(recipe.plain_model(data[0], outcomes_of(design, data), seen))
        expected = [float(logp(a=a, b=b)) for a, b in points]
        assert stage.given([data]).terms(np.arange(1), points.T[None])[0, 0] == pytest.approx(
            expected
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[:3])
def test_listed_outcomes_have_the_chances_that_pymc_gives(seed):
    recipe, x = Recipe.random(seed, counts=True), np.array([-1.0, 0.4])
    recipe.families[:2] = ["Binomial"] * 2
    design = design_of(recipe.as_held(x, [np.zeros(ROWS)] * 3))
    listed = Outcomes(design.flow, design.scenarios, design.quantity)
    assert listed.masses.sum() == pytest.approx(1, abs=1e-4)
    for row in np.random.default_rng(seed).choice(len(listed.counts), 3):
        plain = pm.do(recipe.plain_model(x, np.split(listed.counts[row], 3), (2, 2, 2)), TRUTH)
        assert np.log(listed.masses[0, row]) == pytest.approx(logp_function(plain)())
