"""How an earlier fit's draws are matched to a model, and which are refused."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import signal, stats

import pymc_npp as npp
from pymc_npp.basics.convergence import as_inference_data
from tests.borrowing.earlier_cases import beta_draws, binomial, posterior
from tests.tools import SEED, logp

RNG = np.random.default_rng(SEED)
COORDS = {"arm": ["control", "treated"], "site": ["x", "y", "z"]}
MEANS = np.arange(6.0).reshape(2, 3)
TABLE = posterior(COORDS, mean=(["arm", "site"], RNG.normal(MEANS, 0.5, (4000, 2, 3))))
P = posterior(p=beta_draws())


def table_model(coords=COORDS):
    with pm.Model(coords=coords) as model:
        pm.Normal("mean", 0, 10, dims=list(coords))
    return model


def taken(model, draws, var_names=None):
    """The model with the posterior as its prior."""
    return npp.borrow(model, {"2023": npp.earlier(draws, var_names)}, a0=1)


def test_every_layout_of_the_same_draws_gives_the_same_model():
    expected = logp(taken(table_model(), TABLE), mean=MEANS)
    assert expected == pytest.approx(6 * stats.norm.logpdf(0, 0, 0.5), abs=0.2)
    tree = as_inference_data(TABLE)
    layouts = [
        tree,
        tree.posterior,
        TABLE["mean"],
        TABLE.sel(site=["z", "x", "y"], arm=["treated", "control"]),
        TABLE.transpose("site", "draw", "arm", "chain"),
        TABLE.rename(site="centre", arm="group").transpose(..., "centre", "group"),
        TABLE.stack(sample=["chain", "draw"]),
        TABLE.assign(a0=TABLE["mean"][..., 0, 0], other=2 * TABLE["mean"]),
    ]
    for draws in layouts:
        assert logp(taken(table_model(), draws), mean=MEANS) == pytest.approx(expected)


def test_entries_without_labels_go_by_their_numbers():
    with pm.Model() as model:
        pm.Normal("mean", 0, 10, shape=(2, 3))
    plain = posterior({"mean_dim_1": [0, 1, 2]}, mean=TABLE["mean"].values.reshape(-1, 2, 3))
    shuffled = plain.sel(mean_dim_1=[2, 0, 1]).transpose(..., "mean_dim_1", "mean_dim_0")
    expected = logp(taken(table_model(), TABLE), mean=MEANS)
    assert logp(taken(model, shuffled), mean=MEANS) == pytest.approx(expected)
    with pytest.raises(ValueError, match=r"'mean' in .* '2023' has no labels.*assign_coords"):
        taken(table_model(), plain)
    with pytest.raises(ValueError, match=r"Give it dims and coords|same names and labels"):
        taken(model, TABLE)


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        (["x", "y", "w"], "Only the model has: 'w'. Only the draws have: 'z'"),
        (["x", "y"], r"Only the draws have: 'z'.*posterior.sel"),
        (["x", "y", "y"], "repeated labels"),
    ],
)
def test_other_labels_are_refused(sites, message):
    with pytest.raises(ValueError, match=message):
        taken(table_model(COORDS | {"site": sites}), TABLE)


def test_an_unlabelled_variable_may_not_hide_a_change_of_order():
    draws = TABLE.assign(posterior(offset=RNG.normal(size=(4000, 3))))
    with table_model(COORDS | {"site": ["z", "y", "x"]}) as model:
        pm.Normal("offset", shape=3)
    with pytest.raises(ValueError, match=r"'offset' in .* may follow 'site'"):
        taken(model, draws)


def test_a_subset_needs_the_parents_of_its_prior():
    with pm.Model() as model:
        pm.Normal("effects", pm.Normal("mu", 0, 5), 1, shape=2)
    draws = posterior(mu=RNG.normal(1, 0.5, 4000), effects=RNG.normal(size=(4000, 2)))
    with pytest.raises(ValueError, match=r"'effects' depends on 'mu'.*Add 'mu' to var_names"):
        taken(model, draws, ["effects"])
    with pytest.raises(ValueError, match="The draws lack 'mu'"):
        taken(model, draws[["effects"]])
    # The parent alone will do, and new effects then follow it.
    truth = stats.norm.logpdf(1, 1, 0.5) + stats.norm.logpdf([0, 3], 1).sum()
    assert logp(taken(model, draws, "mu"), mu=1, effects=[0, 3]) == pytest.approx(truth, abs=0.06)


def test_deterministics_and_new_parameters():
    with pm.Model() as model:
        p, extra = pm.Beta("p", 1, 1), pm.Normal("extra")
        pm.Deterministic("odds", p / (1 - p))
        pm.Deterministic("predictor", p + extra * np.arange(30))
    draws = P.assign(odds=P["p"] / (1 - P["p"]), predictor=P["p"])
    truth = stats.beta.logpdf(0.2, 21, 81) + stats.norm.logpdf(1)
    assert logp(taken(model, draws), p=0.2, extra=1) == pytest.approx(truth, abs=0.02)
    with pytest.raises(ValueError, match=r"'odds' .* is a Deterministic in this model.*'p'"):
        taken(model, draws, ["odds"])

    with pm.Model() as rewritten:
        pm.Deterministic("p", pm.math.invlogit(pm.Normal("logit"))), pm.HalfNormal("odds")
    with pytest.raises(ValueError, match=r"'p' has draws .* Deterministic of 'logit'"):
        taken(rewritten, draws)


def test_bounds_that_depend_on_a_parameter_and_an_ordered_transform():
    with pm.Model() as model:
        pm.Uniform("x", 0, pm.Gamma("top", 2, 1))
        pm.Normal("cuts", [-1, 1], 5, transform=pm.distributions.transforms.ordered)
    top, first = RNG.gamma(30, 0.1, 20_000), RNG.normal(0, 0.3, 20_000)
    cuts = np.column_stack([first, first + RNG.lognormal(0, 0.2, 20_000)])
    draws = posterior(top=top, x=top * RNG.beta(20, 20, 20_000), cuts=cuts)
    truth = stats.gamma.logpdf(3, 30, scale=0.1) + stats.beta.logpdf(1.4, 20, 20, scale=3)
    truth += stats.norm.logpdf(0.1, 0, 0.3) + stats.lognorm.logpdf(1.1, 0.2)
    found = logp(taken(model, draws), top=3, x=1.4, cuts=[0.1, 1.2])
    assert found == pytest.approx(truth, abs=0.08)
    with pytest.raises(ValueError, match=r"20,000 draws of 'cuts' .* outside the support"):
        taken(model, posterior(cuts=cuts[:, ::-1]))


def test_a_name_whose_meaning_has_changed_is_noticed():
    with pm.Model() as model:
        pm.Deterministic("slope", pm.Normal("standard", 0, 10) / 12)
    draws = posterior(standard=RNG.normal(size=4000))
    assert taken(model, draws.assign(slope=draws["standard"] / 12)).free_RVs
    rescaled = draws.assign(slope=draws["standard"] / 10)
    with pytest.raises(ValueError, match=r"another 'slope' than that fit did.*var_names"):
        taken(model, rescaled)
    assert taken(model, rescaled, "standard").free_RVs


def test_an_intercept_from_bambi_must_be_named():
    with pm.Model() as model:
        pm.Normal("Intercept", 0, 10)
    draws = posterior(Intercept=RNG.normal(size=4000)).assign_attrs(modeling_interface="bambi")
    with pytest.raises(ValueError, match="center_predictors=False"):
        taken(model, draws)
    found = logp(taken(model, draws, "Intercept"), Intercept=0)
    assert found == pytest.approx(stats.norm.logpdf(0), abs=0.05)


def test_a_discrete_variable_must_be_left_out():
    with binomial() as model:
        pm.Bernoulli("flag", 0.5)
    draws = P.assign(flag=(P["p"] > 0.2).astype(int))
    with pytest.raises(ValueError, match=r"'flag' is discrete.*'2023'.*var_names"):
        taken(model, draws)
    truth = stats.beta.logpdf(0.2, 21, 81) + stats.binom.logpmf(20, 200, 0.2) + np.log(0.5)
    assert logp(taken(model, draws, "p"), p=0.2, flag=1) == pytest.approx(truth, abs=0.02)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_values_are_not_borrowed():
    with pm.Model() as model:
        pm.Normal("y", pm.Beta("p", 1, 1), observed=[0.3, np.nan])
    draws = P.assign(posterior(y_unobserved=RNG.normal(50, 1, (4000, 1))))
    point = {"p": 0.2, "y_unobserved": [0.0]}
    assert logp(taken(model, draws), **point) == logp(taken(model, P), **point)


def sticky(correlation):
    noise = signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], RNG.normal(size=4000))
    return 0.3 + 0.02 * noise


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (beta_draws(100), r"too few draws in the earlier posterior '2023': 100.*Sample"),
        (np.sort(beta_draws()), r"'2023' have not converged: 'p' has an R-hat.*Sample"),
        (sticky(0.96), r"'2023'.*'p' has an (effective sample size|R-hat).*Sample"),
        (beta_draws() - 0.1, r"draws of 'p' in .* '2023' lie outside the support.*prior of the"),
        (np.r_[1.0, beta_draws(3999)], "1 draws of 'p' .* on its edge"),
        (np.r_[np.nan, beta_draws(3999)], r"'p' in .* '2023' has draws that are NaN"),
        (np.full(4000, 0.2), "'p' has the same value in every draw"),
        (beta_draws(8000).reshape(4000, 2), r"has the shape \(2,\), but \(\) in the model"),
    ],
)
def test_bad_draws_are_refused(draws, message):
    with pytest.raises(ValueError, match=message):
        taken(binomial(), posterior(p=draws))


def test_draws_that_are_tied_or_resampled_or_off_the_simplex():
    with binomial() as model:
        pm.Beta("q", 1, 1), pm.Dirichlet("w", np.ones(2))
    with pytest.raises(ValueError, match="'p', 'q' determine one another"):
        taken(model, P.assign(q=1 - P["p"]))
    with pytest.raises(ValueError, match="effective sample size of 50"):
        taken(model, P.assign_attrs(pool_ess=50))
    with pytest.raises(ValueError, match=r"draws of 'w' .* outside the support"):
        taken(model, posterior(w=RNG.dirichlet([5, 5, 5], 4000)[:, :2]))


def test_absurd_sizes_are_refused_before_any_work():
    endless = xr.Dataset({"p": (("chain", "draw"), np.broadcast_to(0.2, (4, 10**9)))})
    with pytest.raises(ValueError, match="at most 10,000,000 draws"):
        npp.earlier(endless)
    with pm.Model() as model:
        pm.Normal("b", shape=10**6)
    wide = xr.Dataset({"b": (("chain", "draw", "k"), np.broadcast_to(0.2, (4, 1000, 10**6)))})
    with pytest.raises(ValueError, match=r"at most 200 parameters.*'b' has 1,000,000"):
        taken(model, wide)


def test_other_mistakes():
    with pytest.raises(TypeError, match=r"not dict.*from_dict"):
        npp.earlier({"p": beta_draws()})
    with pytest.raises(ValueError, match="no group 'posterior', only 'prior'"):
        npp.earlier(xr.DataTree.from_dict({"prior": P}))
    with pytest.raises(ValueError, match=r"have no 'q'. Choose var_names from: 'p'"):
        npp.earlier(P, ["q"])
    with pytest.raises(ValueError, match=r"No parameter of the model.*rename"):
        taken(binomial(), P.rename(p="rate"))
    for historical in (as_inference_data(P), {"2023": P}):
        with pytest.raises(TypeError, match=r"npp.earlier\(idata\)"):
            npp.borrow(binomial(), historical)
