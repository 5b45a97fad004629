import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_npp as npp
from tests import cases
from tests.tools import PYTHON, QUIET, draw, evaluate, logp, logp_function

PRIORS = {
    "default": (lambda: None, stats.uniform()),
    "beta": (lambda: pm.Beta.dist(2, 5), stats.beta(2, 5)),
    "part": (lambda: pm.Uniform.dist(0.25, 0.5), stats.uniform(0.25, 0.25)),
    "truncated": (
        lambda: pm.Truncated.dist(pm.Normal.dist(0.5, 0.25), lower=0.125, upper=1),
        stats.truncnorm(-1.5, 2, 0.5, 0.25),
    ),
    "logit normal": (lambda: pm.LogitNormal.dist(0, 1), stats.johnsonsb(0, 1)),
    "derived": (lambda: 0.5 * pm.Beta.dist(2, 2), stats.beta(2, 2, scale=0.5)),
}


def start_of(model):
    function = pm.initial_point.make_initial_point_fn(model=model, return_transformed=False)
    return function(0)


@pytest.mark.parametrize("name", PRIORS)
def test_logp_draws_start_and_transform(normalizer, name):
    make, truth = PRIORS[name]
    with pm.Model() as model:
        a0 = npp.NormalizedPowerPrior("a0", normalizer, prior=make())
    assert logp(model, a0=0.3) == pytest.approx(truth.logpdf(0.3) - normalizer.log_c(0.3))
    assert logp(model, a0=1.2) == -np.inf
    assert stats.kstest(draw(a0, 400), truth.cdf).pvalue > 1e-4
    low, high = truth.support()
    assert low < start_of(model)["a0"] < high
    ends = evaluate(model.rvs_to_transforms[a0].backward(pt.as_tensor([-50.0, 50.0])))
    assert ends == pytest.approx([low, high], abs=1e-9)


def test_dist_works_outside_a_model(normalizer):
    a0 = np.array([0.0, 0.2, 1.0])
    dist = npp.NormalizedPowerPrior.dist(normalizer)
    assert evaluate(pm.logp(dist, a0)) == pytest.approx(-normalizer.log_c(a0))
    assert len(set(draw(npp.NormalizedPowerPrior.dist(normalizer, shape=3), 1))) == 3


@pytest.mark.parametrize(
    "mode", [pytensor.compile.Mode("cvm", "fast_run"), "NUMBA", "JAX"], ids=["C", "Numba", "JAX"]
)
def test_back_ends_agree_on_log_c_and_its_gradient(normalizer, mode):
    a0 = pt.dscalar()
    log_c = normalizer.expression(a0)
    value, slope = pytensor.function([a0], [log_c, pt.grad(log_c, a0)], mode=mode)(0.3)
    assert value == pytest.approx(normalizer.log_c(0.3), abs=1e-10)
    assert slope == pytest.approx(np.diff(normalizer.log_c([0.3 - 1e-6, 0.3 + 1e-6]))[0] / 2e-6)


def test_without_current_data_a0_keeps_its_prior(normalizer):
    model = npp.borrow(
        cases.binomial(y=None).model, "pilot", a0=pm.Beta.dist(2, 3), normalizer=normalizer
    )
    density, p = logp_function(model), (np.arange(150) + 0.5) / 150
    for a0 in (0.1, 0.5, 0.9):
        marginal = special.logsumexp([density(p=value, a0=a0) for value in p], b=1 / 150)
        assert marginal == pytest.approx(stats.beta.logpdf(a0, 2, 3), abs=0.02)


@pytest.mark.parametrize("ordered", [False, True])
def test_the_transform_has_the_right_jacobian(joint_normalizer, ordered):
    with pm.Model() as model:
        a0 = npp.NormalizedPowerPrior(
            "a0", joint_normalizer, prior=pm.Uniform.dist(0.1, 0.9), ordered=ordered
        )
    transform, x = model.rvs_to_transforms[a0], pt.dvector()
    y = transform.backward(x)
    outputs = [
        pytensor.gradient.jacobian(y, x, vectorize=True),
        transform.log_jac_det(x).sum(),
        transform.forward(y),
    ]
    point = np.array([0.3, -1, 2, 0.5])
    jacobian, log_det, back = pytensor.function([x], outputs, mode=PYTHON)(point)
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1])
    assert back == pytest.approx(point)
    expected = logp(model, a0=evaluate(transform.backward(pt.as_tensor(point)))) + log_det
    assert model.compile_logp(mode=PYTHON)({"a0_interval__": point}) == pytest.approx(expected)


def test_priors_by_source_and_ordered(vaccine, joint_normalizer):
    a0 = np.array([0.1, 0.2, 0.5, 0.7])
    priors = {
        label: pm.Beta.dist(alpha, 2) for label, alpha in zip("dcba", [4, 3, 2, 1], strict=True)
    }
    for prior in (priors, pm.Beta.dist([1, 2, 3, 4], 2)):
        with pm.Model() as model:
            rv = npp.NormalizedPowerPrior("a0", joint_normalizer, prior=prior)
        expected = stats.beta.logpdf(a0, [1, 2, 3, 4], 2).sum() - joint_normalizer.log_c(a0)
        assert logp(model, a0=a0) == pytest.approx(expected)
        assert model.coords[model.named_vars_to_dims["a0"][0]] == tuple("abcd")
        assert draw(rv, 400).mean(axis=0) == pytest.approx([1 / 3, 1 / 2, 3 / 5, 2 / 3], abs=0.05)
        assert start_of(model)["a0"].shape == (4,)

    with pm.Model() as model:
        rv = npp.NormalizedPowerPrior("a0", joint_normalizer, ordered=True)
    assert logp(model, a0=a0) == pytest.approx(np.log(24) - joint_normalizer.log_c(a0))
    assert logp(model, a0=a0[::-1]) == -np.inf
    assert (np.diff(start_of(model)["a0"]) > 0).all()
    assert draw(rv, 400).mean(axis=0) == pytest.approx([0.2, 0.4, 0.6, 0.8], abs=0.05)


def test_dims_must_not_relabel_the_sources(joint_normalizer):
    with pm.Model(coords={"study": list("abcd"), "shuffled": list("badc")}) as model:
        npp.NormalizedPowerPrior("a0", joint_normalizer, dims="study")
        with pytest.raises(ValueError, match="same order"):
            npp.NormalizedPowerPrior("other", joint_normalizer, dims="shuffled")
    assert model.named_vars_to_dims["a0"] == ("study",)


def test_a0_min_truncates_the_prior(binomial):
    model = npp.borrow(binomial.model, "pilot", a0=pm.Beta.dist(2, 2), a0_min=0.25, **QUIET)
    assert draw(model["a0"], 50).min() >= 0.25
    assert logp(model, p=0.1, a0=0.2) == -np.inf
    expected = (
        stats.beta.logpdf(0.5, 2, 2)
        - stats.beta.logsf(0.25, 2, 2)
        - binomial.exact(0.5)
        + stats.binom.logpmf(20, [100, 200], 0.1) @ [0.5, 1]
    )
    assert logp(model, p=0.1, a0=0.5) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(
    "prior, message",
    [
        (lambda: pm.Normal.dist(0.5, 0.001), r"outside \[0, 1\]"),
        (lambda: pm.Uniform.dist(0, 1.01), r"outside \[0, 1\]"),
        (lambda: pm.Exponential.dist(1000), r"outside \[0, 1\]"),
        (lambda: pm.Bernoulli.dist(0.5), "continuous"),
        (lambda: pm.Beta.dist([1, 2], 1), "shape"),
        (lambda: pm.Beta("named", 1, 1), "'named'"),
    ],
)
def test_bad_priors(normalizer, prior, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        npp.NormalizedPowerPrior("a0", normalizer, prior=prior())


def test_a_normalizer_is_immutable_and_checks_its_argument(normalizer, joint_normalizer):
    with pytest.raises(AttributeError):
        normalizer.a0_min = 0.5
    with pytest.raises(TypeError):
        normalizer.diagnostics["draws"] = 0
    for bad in (-0.1, 1.5, np.nan):
        with pytest.raises(ValueError, match=r"\[0, 1\]"):
            normalizer.log_c(bad)
    with pytest.raises(ValueError, match="last axis"):
        joint_normalizer.log_c([0.5, 0.5])
    assert joint_normalizer.stderr(np.full((2, 3, 4), 0.5)).shape == (2, 3)
