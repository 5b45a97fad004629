"""The borrowing model under each sampler, and in other processes."""

import itertools
import os
import signal
import subprocess
import sys
import textwrap

import arviz as az
import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_npp as npp
from pymc_npp.basics.nuts import sample_nuts
from tests import cases
from tests.tools import PYTHON, QUIET, ROOT, logp

CURRENT = [4, 6, 3, 7]


@pytest.fixture
def stacked(normalizer):
    """The paper's binomial, with its current data in four rows under the historical one."""
    with pm.Model(coords={"site": ["pilot", *"abcd"]}) as model:
        pm.Binomial(
            "y", [100, 50, 50, 50, 50], pm.Beta("p", 1, 1), observed=[20, *CURRENT], dims="site"
        )
    return npp.borrow(model, npp.rows("y", np.arange(5) == 0), normalizer=normalizer)


@pytest.mark.parametrize(
    "sampler", ["nutpie", *(pytest.param(s, marks=pytest.mark.slow) for s in ("pymc", "numpyro"))]
)
def test_every_sampler_gives_the_papers_posterior(stacked, sampler):
    if sampler == "numpyro":
        pytest.importorskip("numpyro")
    options = {"mp_ctx": "spawn", "cores": 2} if sampler == "pymc" else {}
    idata = pm.sample(
        1500, tune=400, chains=2, nuts_sampler=sampler, model=stacked, **options, **QUIET
    )
    error = az.mcse(idata)
    for name, truth in (("a0", 0.3928), ("p", 0.11864)):
        assert float(idata.posterior[name].mean()) == pytest.approx(
            truth, abs=4.5 * float(error[name])
        )
    assert float(az.rhat(idata)["a0"]) < 1.02

    pm.compute_log_likelihood(
        idata, model=stacked, progressbar=False, compile_kwargs={"mode": PYTHON}
    )
    assert list(idata.log_likelihood.data_vars) == ["y"]
    assert idata.log_likelihood["y"].coords["site_current"].values.tolist() == list("abcd")
    assert az.loo(idata).n_data_points == 4
    if sampler == "nutpie":
        assert {"a0", "p"} <= set(az.summary(idata).index)
        az.plot_trace(idata, var_names=["a0", "p"])
        assert plt.gcf().axes
        plt.close("all")
        assert idata.observed_data["y"].values.tolist() == CURRENT
        new = pm.sample_posterior_predictive(
            idata, model=stacked, compile_kwargs={"mode": PYTHON}, **QUIET
        )
        assert float(new.posterior_predictive["y"].mean()) == pytest.approx(50 * 0.11864, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("ordered", [False, True])
def test_several_sources_sample(vaccine, joint_normalizer, ordered):
    """The reference posterior; and with ordered a0 and no current data, the prior."""
    sampler = "numpyro" if ordered else "nutpie"
    pytest.importorskip(sampler)
    model = npp.borrow(
        cases.vaccine(current=not ordered).model,
        vaccine.historical,
        normalizer=joint_normalizer,
        ordered=ordered,
    )
    posterior = pm.sample(
        1500, tune=400, chains=2, nuts_sampler=sampler, model=model, **QUIET
    ).posterior
    expected = [0.2, 0.4, 0.6, 0.8] if ordered else [0.605, 0.455, 0.484, 0.431]
    means = posterior["a0"].mean(["chain", "draw"]).to_series()
    assert means.to_dict() == pytest.approx(dict(zip("abcd", expected, strict=True)), abs=0.035)


@pytest.mark.slow
def test_a_pickled_model_works_in_a_new_process(stacked, tmp_path):
    (tmp_path / "model.pickle").write_bytes(cloudpickle.dumps(stacked))
    script = """
        import sys, cloudpickle
        with open(sys.argv[1], "rb") as file:
            model = cloudpickle.load(file)
        import pymc_npp as npp
        from tests.tools import QUIET, logp
        print(logp(model, p=0.1, a0=0.3))
        print(npp.sensitivity(model, "p", a0=[1], **QUIET).table["mean"][0])
    """
    command = [sys.executable, "-c", textwrap.dedent(script), tmp_path / "model.pickle"]
    density, mean = map(float, subprocess.check_output(command, cwd=ROOT).split())
    assert density == pytest.approx(logp(stacked, p=0.1, a0=0.3))
    assert mean == pytest.approx(41 / 302, abs=1e-3)


def test_ctrl_c_stops_a_chain_and_returns_nothing():
    calls = itertools.count()

    def density(x):
        if next(calls) == 200:
            os.kill(os.getpid(), signal.SIGINT)
        return -x @ x / 2, -x

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sample_nuts(
                density, np.ones((4, 1)), tune=100, draws=10**6, rng=np.random.default_rng(0)
            )
    finally:
        signal.signal(signal.SIGINT, previous)
    assert next(calls) < 10**6
