"""An earlier posterior as a source, held to the power prior on the data themselves."""

import subprocess
import sys

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_npp as npp
from pymc_npp.basics.convergence import as_inference_data
from pymc_npp.model.reading.history import read_history
from pymc_npp.model.reading.targets import make_density
from tests.borrowing.earlier_cases import Regression, beta_draws, binomial, posterior
from tests.tools import QUIET, ROOT, SEED, logp, logp_function


@pytest.fixture(scope="module")
def source():
    return npp.earlier(as_inference_data(posterior(p=beta_draws())))


@pytest.fixture(scope="module")
def borrowed(source):
    return npp.borrow(binomial(), source, **QUIET)


@pytest.fixture
def rng():
    return np.random.default_rng(SEED)


def drawn(model, count=8000):
    found = npp.sample_posterior(model, count, **QUIET).posterior
    return {name: found[name].values[0] for name in found.data_vars}


def test_the_papers_binomial(borrowed):
    report = npp.report(borrowed, "p", claim="< 0.15", cross_check=False, **QUIET)
    assert report.a0.loc["history", ["mean", "sd"]].tolist() == pytest.approx(
        [0.3928, 0.2667], abs=0.008
    )
    found = report.estimates.loc["borrowing", ["mean", "sd"]].tolist()
    assert found == pytest.approx([0.11864, 0.02254], abs=5e-4)
    assert report.sensitivity.tipping_points == pytest.approx([0.2192], abs=0.02)
    assert report.conflict["p_value"].item() == pytest.approx(0.0191, abs=0.002)
    assert not report.problems
    assert "4,000 draws" in report.notes["Earlier posterior"][0]
    # The likelihood is the data's, divided by their C(1).
    a0, log_c = np.array([0.1, 0.5, 1]), np.array([-1.43149, -3.11922, -4.61512])
    assert npp.normalizer_of(borrowed).log_c(a0) == pytest.approx(log_c - a0 * log_c[2], abs=0.04)


@pytest.mark.slow
def test_the_other_discounts(source):
    def report(a0):
        return npp.report(npp.borrow(binomial(), source, a0=a0, **QUIET), "p", **QUIET)

    robust = report(npp.discounts.robust(0.8))
    assert robust.a0["posterior_weight"].item() == pytest.approx(0.7044, abs=0.015)
    assert robust.estimates.loc["borrowing", "mean"] == pytest.approx(0.12636, abs=1e-3)
    best = report(npp.discounts.empirical_bayes())
    assert best.a0["mean"].item() == pytest.approx(0.1175, abs=0.02)
    tested = report(npp.discounts.by_conflict(lambda p: min(1, 10 * p)))
    assert tested.a0["mean"].item() == pytest.approx(0.191, abs=0.02)
    half = report(0.5).estimates["mean"][["no borrowing", "borrowing", "pooling"]]
    assert half.tolist() == pytest.approx([21 / 202, 31 / 252, 41 / 302], abs=7e-4)


@pytest.mark.parametrize("options", [{}, {"default_transform": None}])
def test_one_is_the_posterior_as_the_prior_and_zero_forgets_it(source, options):
    model = binomial(**options)
    at_one, at_zero = (logp_function(npp.borrow(model, source, a0=a0)) for a0 in (1, 0))
    for p in (0.12, 0.2, 0.3):
        current = stats.binom.logpmf(20, 200, p)
        assert at_one(p=p) - current == pytest.approx(stats.beta.logpdf(p, 21, 81), abs=0.04)
        assert at_zero(p=p) == pytest.approx(current)
    assert at_one(p=1.5) == -np.inf


def test_an_informative_prior_is_divided_out_even_far_from_the_data(rng):
    """The prior is N(0, 1), and the old data say 10 ± 1. So the draws lie about 5."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 1), 1, observed=10.0)
    levels = (rng.permutation(4000) + 0.5) / 4000
    earlier = npp.earlier(posterior(mu=stats.norm.ppf(levels, 5, 0.5**0.5)))
    density = logp_function(npp.borrow(model, earlier, a0=0.5))
    mu = np.array([3.0, 5, 7, 10])
    truth = stats.norm.logpdf(mu) + 1.5 * stats.norm.logpdf(10, mu)
    assert np.ptp([density(mu=each) for each in mu] - truth) < 0.02


def test_a_potential_that_is_prior_is_divided_out(source):
    with binomial() as model:
        pm.Potential("tilt", 30 * pm.math.log(model["p"]))
    with pytest.raises(ValueError, match="'tilt' could be prior"):
        npp.borrow(model, source, a0=1)
    found = npp.borrow(model, source, a0=1, potentials={"tilt": "prior"})
    truth = stats.beta.logpdf(0.2, 21, 81) + stats.binom.logpmf(20, 200, 0.2)
    assert logp(found, p=0.2) == pytest.approx(truth, abs=0.02)


def test_the_old_likelihood_does_not_follow_a_new_prior(source):
    with pm.Model() as model:
        pm.Beta("p", pm.Data("a", 1.0), 1)
    found = npp.borrow(model, source, a0=1)
    pm.set_data({"a": 5.0}, model=found)
    truth = stats.beta.logpdf(0.2, 21, 81) + stats.beta.logpdf(0.2, 5, 1)
    assert logp(found, p=0.2) == pytest.approx(truth, abs=0.02)


def test_beside_data_in_a_list_and_in_a_dict(source):
    with binomial(30) as model:
        pm.Binomial("registry", 50, model["p"], observed=8)
    together = drawn(npp.borrow(model, [source, "registry"], a0=0.5))
    assert together["p"].mean() == pytest.approx(45 / 277, abs=1e-3)
    sources = {"last year": source, "registry": "registry"}
    apart = drawn(npp.borrow(model, sources, a0={"last year": 0.2, "registry": 1}))
    assert apart["p"].mean() == pytest.approx(43 / 272, abs=1e-3)

    normalizer = npp.fit_normalizer(model, sources, **QUIET)
    constant = stats.binom.logpmf(8, 50, 0.5) + 50 * np.log(2)
    truth = special.betaln(15, 62) - special.betaln(21, 81) / 2 + constant / 2
    assert normalizer.log_c([0.5, 0.5]) == pytest.approx(truth, abs=0.04)


def test_two_sources_have_a_finite_c_where_the_priors_tail_is_the_lighter(rng):
    """These draws are nearly the prior, whose log falls faster than any fitted density's."""
    with pm.Model() as model:
        pm.HalfNormal("sd", 1)
    sources = {k: npp.earlier(posterior(sd=abs(rng.normal(0, 0.9, 4000)))) for k in "abc"}
    # The likelihood is exp(-0.117 sd²) / 0.9.
    truth = -3 * np.log(0.9) - np.log(1 + 3 * (0.9**-2 - 1)) / 2
    found = npp.fit_normalizer(model, sources, **QUIET).log_c([1, 1, 1])
    assert found == pytest.approx(truth, abs=0.06)


def test_an_improper_prior(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 0.05, observed=0.09)
    levels = (rng.permutation(4000) + 0.5) / 4000
    earlier = npp.earlier(posterior(mu=stats.norm.ppf(levels, 0.21, 0.05)))
    with pytest.raises(ValueError, match="a0_min"):
        npp.borrow(model, earlier)
    a0 = np.array([0.05, 0.3, 1])
    truth = (1 - a0) * np.log(2 * np.pi * 0.05**2) / 2 - np.log(a0) / 2
    found = npp.fit_normalizer(model, earlier, a0_min=0.05, **QUIET).log_c(a0)
    assert found - found[-1] == pytest.approx(truth, abs=0.04)


def test_a_simplex_with_its_labels_in_another_order(rng):
    old, new = np.array([30, 6, 14, 50]), np.array([20, 9, 12, 39])
    with pm.Model(coords={"grade": list("abcd")}) as model:
        pm.Multinomial("y", 80, pm.Dirichlet("w", np.ones(4), dims="grade"), observed=new)
    draws = posterior({"grade": list("abcd")}, w=(["grade"], rng.dirichlet(1 + old, 8000)))
    found = drawn(npp.borrow(model, npp.earlier(draws.sel(grade=list("cadb"))), a0=0.5))["w"]
    truth = stats.dirichlet(1 + old / 2 + new)
    assert (found.mean(axis=0) - truth.mean()) / truth.var() ** 0.5 == pytest.approx(0, abs=0.08)
    assert found.var(axis=0) == pytest.approx(truth.var(), rel=0.1)


def test_an_sd_widens_the_coefficients_as_in_the_data(rng):
    """A normal density would miss sigma by most of its sd here."""
    x, rows = rng.normal(size=(100, 12)), 100
    y = x @ np.ones(12) + rng.normal(size=rows)
    estimate, [squares], *_ = np.linalg.lstsq(x, y)
    with pm.Model() as model:
        pm.Flat("beta", shape=12), pm.Flat("log_sd")
    sd = np.sqrt(squares / rng.chisquare(rows - 12, 8000))
    beta = estimate + sd[:, None] * rng.multivariate_normal([0] * 12, np.linalg.inv(x.T @ x), 8000)
    earlier = npp.earlier(posterior(beta=beta, log_sd=np.log(sd)))
    found = drawn(npp.borrow(model, earlier, a0=0.6))["log_sd"]
    truth = np.log(0.6 * squares / rng.chisquare(0.6 * rows - 12, 100_000)) / 2
    assert found.mean() == pytest.approx(truth.mean(), abs=0.15 * truth.std())


@pytest.mark.filterwarnings("ignore:.*at least 2 separate modes")
def test_two_modes_are_kept_although_one_is_narrow_and_far_from_any_start(rng):
    is_far = rng.random(4000) < 0.3
    theta = np.where(is_far[:, None], rng.normal(8, 0.05, (4000, 5)), rng.normal(0, 1, (4000, 5)))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta", 0, 10, shape=5)[0], 5, observed=6)
    earlier = npp.earlier(posterior(theta=theta))
    with pytest.warns(npp.AccuracyWarning, match=r"2 separate modes in .*pm.sample may stay"):
        found = drawn(npp.borrow(model, earlier, a0=1))["theta"][:, 0]
    odds = is_far.mean() / (1 - is_far.mean()) * stats.norm.pdf(6, 8, 5)
    odds /= stats.norm.pdf(6, 0, 26**0.5)
    assert (found > 6).mean() == pytest.approx(odds / (1 + odds), abs=0.03)
    assert found[found > 6].std() == pytest.approx(0.05, rel=0.12)
    assert npp.fit_normalizer(model, earlier, **QUIET).log_c(1) == pytest.approx(0, abs=0.04)


@pytest.mark.filterwarnings("ignore:The result rests on the far tails")
@pytest.mark.parametrize(
    ("family", "rows"), [("poisson", 150), pytest.param("logistic", 300, marks=pytest.mark.slow)]
)
def test_twenty_skewed_and_correlated_parameters(family, rows, rng):
    case = Regression.simulate(family, rows)
    earlier = npp.earlier(posterior(beta=case.draws(rng)))
    for a0 in (1, 0.5):
        found = drawn(npp.borrow(case.model(), earlier, a0=a0))["beta"]
        mean, sd = case.moments(a0, rng)
        misses = (found.mean(axis=0) - mean) / sd
        assert abs(misses).max() < 0.25 and np.sqrt(np.mean(misses**2)) < 0.09
        assert found.std(axis=0) == pytest.approx(sd, rel=0.13)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The result rests on the far tails")
def test_the_check_of_conflict_is_that_of_the_data(rng):
    case = Regression.simulate("logistic", 300)
    with case.model() as model:
        pm.Bernoulli("old", logit_p=case.old[0] @ model["beta"], observed=case.old[1])
    sources = [(case.model(), npp.earlier(posterior(beta=case.draws(rng)))), (model, "old")]
    found, truth = (
        npp.report(npp.borrow(*source, a0=1), "beta[0]", **QUIET).conflict for source in sources
    )
    assert found["df"].item() == 20
    assert found["statistic"].item() == pytest.approx(truth["statistic"].item(), rel=0.15)


def test_a_conflict_in_one_parameter_of_many_is_warned_of(rng):
    """The new posterior is as likely under the density as its own outer draws are."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, 100, shape=40)[0], 1, observed=9)
    with pytest.warns(npp.AccuracyWarning, match=r"far tails.*mean of 'b'"):
        npp.borrow(model, npp.earlier(posterior(b=rng.normal(size=(4000, 40)))), a0=1)


def test_a_far_conflict_is_warned_of_by_borrow_and_in_the_report(source):
    with pytest.warns(npp.AccuracyWarning, match="far tails.*'last year'.*mean of 'p'"):
        pooled = npp.borrow(binomial(120), {"last year": source}, a0=1)
    with pytest.warns(npp.AccuracyWarning, match="far tails"):
        report = npp.report(pooled, "p", **QUIET)
    assert "100% of the posterior lies beyond" in report.problems[0]
    # A random a0 lets go, and then only its own value is in doubt.
    with pytest.warns(npp.AccuracyWarning, match="mean of 'a0'"):
        npp.borrow(binomial(120), source, **QUIET)


@pytest.mark.slow
def test_tails_that_do_not_matter_are_not_warned_of(source):
    for a0 in (0, npp.discounts.robust(0.8)):
        report = npp.report(npp.borrow(binomial(120), source, a0=a0, **QUIET), "p", **QUIET)
        assert "no mean would move" in report.notes["Earlier posterior"][1]


def test_a_density_that_misses_the_draws_is_warned_of(rng):
    with pm.Model() as model:
        pm.Normal("mu", 0, 100)
    combed = rng.choice(12, 40_000, p=stats.binom.pmf(range(12), 11, 0.5)).astype(float)
    with pytest.warns(npp.AccuracyWarning, match="misses the draws of 'mu'"):
        npp.borrow(model, npp.earlier(posterior(mu=combed)), a0=1)


@pytest.mark.slow
def test_the_prior_and_a_sensitivity_analysis(borrowed):
    prior = npp.approximate_prior(borrowed, "p", **QUIET)
    assert prior.ess == pytest.approx(38.6, abs=3)
    table = npp.sensitivity(borrowed, "p", values=[0, 0.5, 1], **QUIET).table
    assert table["mean"].tolist() == pytest.approx([21 / 202, 31 / 252, 41 / 302], abs=7e-4)


def test_a_design(source):
    """Its placeholders are in conflict with the history, and nothing is said of that."""
    with binomial(0) as with_data:
        pm.Binomial("pilot", 100, with_data["p"], observed=20)
    model = npp.borrow(binomial(0), source, a0=0.5)
    assert npp.like_history(model)["p"] == pytest.approx(21 / 102, abs=2e-3)
    rule = dict(quantity="p", claim="< 0.3", threshold=0.975, method="exact", **QUIET)
    scenarios = {"null": {"p": 0.3}, "hoped": {"p": 0.22}}
    found, truth = (
        npp.operating_characteristics(each, scenarios, **rule).table["success"].tolist()
        for each in (model, npp.borrow(with_data, "pilot", a0=0.5))
    )
    assert found == pytest.approx(truth)


@pytest.mark.slow
def test_plain_pymc_takes_it(borrowed):
    assert npp.cross_check(borrowed, **QUIET).passed
    idata = pm.sample(1500, tune=400, chains=2, nuts_sampler="nutpie", model=borrowed, **QUIET)
    for name, truth in (("a0", 0.3928), ("p", 0.11864)):
        error = 4.5 * float(az.mcse(idata)[name])
        assert float(idata.posterior[name].mean()) == pytest.approx(truth, abs=error)
    # Its draws hold an a0, which the next year's model does not take for its own.
    again = drawn(npp.borrow(binomial(24), npp.earlier(idata), a0=1))["p"]
    weights = stats.binom.pmf(24, 200, p := idata.posterior["p"].values.ravel())
    assert again.mean() == pytest.approx(np.average(p, weights=weights), abs=1.5e-3)


@pytest.mark.slow
def test_a_saved_normalizer_and_a_pickled_model_serve_in_another_process(borrowed, tmp_path):
    npp.normalizer_of(borrowed).save(tmp_path / "c.json")
    (tmp_path / "model").write_bytes(cloudpickle.dumps(borrowed))
    code = f"""if True:
        import pickle, pathlib, pymc_npp as npp
        from tests.borrowing.earlier_cases import *
        folder = pathlib.Path({str(tmp_path)!r})
        normalizer = npp.Normalizer.load(folder / "c.json")
        npp.borrow(binomial(25), npp.earlier(posterior(p=beta_draws())), normalizer=normalizer)
        model = pickle.loads((folder / "model").read_bytes())
        print(npp.report(model, "p", progressbar=False).notes["Earlier posterior"][1])
    """
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "of the posterior lies beyond" in run.stdout, run.stderr
    other = npp.earlier(posterior(p=beta_draws(a=22)))
    with pytest.raises(ValueError, match="does not belong"):
        npp.borrow(binomial(), other, normalizer=npp.normalizer_of(borrowed))


def test_nothing_of_the_users_is_changed():
    model, draws = binomial(), posterior(p=beta_draws())
    before = draws.copy(deep=True)
    npp.borrow(model, npp.earlier(draws), a0=0.5)
    xr.testing.assert_identical(draws, before)
    assert list(model.named_vars) == ["p", "trial"] and not hasattr(model, "npp_annotations")


def test_numpy_evaluates_the_whole_graph(rng):
    with pm.Model() as model:
        pm.Beta("w", 1, 1, shape=2), pm.HalfNormal("sd"), pm.Normal("mu", 0, 10)
    sd = rng.gamma(5, 0.1, 4000)
    mu = rng.choice([-5, 5], 4000) + sd * rng.normal(size=4000)
    earlier = npp.earlier(posterior(w=rng.beta(2, 9, (4000, 2)), sd=sd, mu=mu))
    density = make_density(read_history(model, earlier).power_prior())
    density.evaluate(np.zeros((3, 4)), np.ones(2))
    assert not density._with_gradient.program.loops
