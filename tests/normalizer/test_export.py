"""Exported code runs in Stan and JAGS, and gives what PyMC gives."""

import io
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_npp as npp
from tests.tools import QUIET, ROOT, SEED, binomial_posterior, led_astray

POINT = np.array([0.5, 0.02, 1, 0.1])
BLENDED = npp.Normalizer.load(ROOT / "tests" / "fixtures" / "normalizer_v2_blended.json")
# Below the blend, within it and beyond.
NINE = np.outer([0.5, 1.5, 20], np.linspace(0.2, 1.8, 9)) * BLENDED.curve.lowest
ASTRAY, LOST = led_astray(BLENDED)


@pytest.fixture(scope="module")
def fits(normalizer, joint_normalizer):
    paper = npp.Normalizer.load(ROOT / "tests" / "fixtures" / "normalizer_v1_unpp.json")
    # The joins are moved in, so that both lines are used.
    paper = replace(paper, curve=replace(paper.curve, start=0.05, stop=0.6))
    labels = ('a\n}"', "*/ b\\", "#include <c>", "é")
    return normalizer, paper, replace(joint_normalizer, sources=labels)


def test_the_table_gives_log_c(fits):
    for fit in fits:
        terms = pd.read_csv(io.StringIO(fit.export("csv")))
        for a0 in [POINT] if fit.sources else POINT[:, None]:
            inside = a0.clip(terms.get("start", [0])[0], terms.get("stop", [1])[0])
            value = special.logsumexp(terms["log_weight"] + terms.filter(like="rate") @ inside)
            slope = terms.get("left_slope" if a0[0] < inside[0] else "right_slope", [0])[0]
            assert value + slope * (a0 - inside)[0] == pytest.approx(fit.log_c(a0).item())
    assert "~ drops constants" in fits[0].export("stan").replace("\n// ", " ")
    with pytest.raises(ValueError, match="'stan', 'jags' or 'csv'"):
        fits[0].export("sas")


def run_jags(folder, model, monitored, iterations):
    (folder / "model.bug").write_text(f"model {{\n{model}\n}}")
    (folder / "data.R").write_text("zero <- 0\n")
    (folder / "start.R").write_text(
        f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {SEED}\n'
    )
    steps = [
        "model in model.bug",
        "data in data.R",
        "compile",
        "parameters in start.R",
        "initialize",
    ]
    steps += [
        "update 1000",
        *(f"monitor {name}" for name in monitored),
        f"update {iterations}",
        "coda *",
    ]
    (folder / "run.cmd").write_text("\n".join(steps) + "\n")
    subprocess.run(["jags", "run.cmd"], cwd=folder, check=True, capture_output=True)
    return (
        np.loadtxt(folder / "CODAchain1.txt", ndmin=2)[:, 1]
        .reshape(len(monitored), -1)
        .mean(axis=1)
    )


def log_c_in_jags(folder, fit, a0):
    given = f"a0 <- c({', '.join(map(str, a0))})\nzero ~ dnorm(0, 1)\nnoise ~ dnorm(0, 1)"
    return run_jags(folder, fit.export("jags") + given, ["log_c"], 1)


@pytest.mark.skipif(not shutil.which("jags"), reason="needs JAGS")
def test_jags(fits, tmp_path):
    binomial = """
    p ~ dbeta(1, 1)
    a0 ~ dunif(0, 1)
    zero ~ dpois(1e4 + log_c - a0 * logdensity.bin(20, p, 100) - logdensity.bin(20, p, 200))
    """
    for fit in fits[:2]:
        a0, p = run_jags(tmp_path, fit.export("jags") + binomial, ["a0", "p"], 60_000)
        expected = binomial_posterior(fit.log_c)
        assert (a0, p) == (
            pytest.approx(expected[0], abs=0.01),
            pytest.approx(expected[1], abs=0.001),
        )
    assert log_c_in_jags(tmp_path, fits[2], POINT) == pytest.approx(fits[2].log_c(POINT), abs=1e-4)


def test_the_table_has_its_range_and_its_sources(fits):
    fit = replace(fits[2], a0_min=0.1, sources=("=1+1", "b", "c,d", "e"))
    row = pd.read_csv(io.StringIO(fit.export("csv"))).iloc[0]
    assert row["a0_min":].tolist() == [0.1, 1, "'=1+1", "b", "c,d", "e"]


@pytest.mark.skipif(not shutil.which("jags"), reason="needs JAGS")
def test_jags_stops_below_a0_min(tmp_path):
    with pm.Model() as model:
        pm.Normal("old", pm.Flat("mu"), 0.1, observed=0.0)
    fit = npp.fit_normalizer(model, "old", a0_min=0.1, **QUIET)
    both = "a0 * logdensity.norm(0, mu, 100) - logdensity.norm(0.7, mu, 100)"
    code = fit.export("jags") + f"mu ~ dnorm(0.3, 0.01)\nzero ~ dpois(1e4 + log_c - {both})\n"
    grid = np.linspace(0.1, 1, 2000)
    weights = stats.norm.pdf(0.7, 0, 0.1 * np.sqrt(1 + 1 / grid))
    found = run_jags(tmp_path, code + "a0 ~ dunif(0.1, 1)", ["a0"], 40_000)
    assert found == pytest.approx(weights @ grid / weights.sum(), abs=0.004)
    assert log_c_in_jags(tmp_path, fit, [0.1]) == pytest.approx(fit.log_c(0.1), abs=1e-4)
    # A prior that reaches below the range is cut there, and a fixed value is an error.
    cut = run_jags(tmp_path, code + "a0 ~ dunif(0, 1)", ["a0"], 40_000)
    assert cut == pytest.approx(found, abs=0.006)
    with pytest.raises(subprocess.CalledProcessError):
        run_jags(tmp_path, code + "a0 <- 0.099", ["a0"], 1000)


@pytest.mark.skipif(not shutil.which("jags"), reason="needs JAGS")
@pytest.mark.parametrize("a0", NINE)
def test_a_blend_in_jags(a0, tmp_path):
    assert log_c_in_jags(tmp_path, BLENDED, a0) == pytest.approx(BLENDED.log_c(a0), rel=1e-5)


@pytest.mark.skipif(not shutil.which("jags"), reason="needs JAGS")
def test_jags_refuses_where_no_mode_is_reached(tmp_path):
    for a0 in LOST[:2]:
        with pytest.raises(subprocess.CalledProcessError) as failure:
            log_c_in_jags(tmp_path, ASTRAY, a0)
        assert b"call to logdet" in failure.value.stderr + failure.value.stdout
    for a0 in LOST[2:]:
        assert log_c_in_jags(tmp_path, ASTRAY, a0) == pytest.approx(ASTRAY.log_c(a0), rel=1e-5)


@pytest.mark.skipif(not shutil.which("jags"), reason="needs JAGS")
def test_jags_stops_if_it_meets_such_an_a0_while_sampling(tmp_path):
    def run(start, other):
        given = f"""
        strays ~ dbern(0.3)
        a0 <- (1 - strays) * c{tuple(start.tolist())} + strays * c{tuple(other.tolist())}
        zero ~ dnorm(0 * log_c, 1)
        """
        return run_jags(tmp_path, ASTRAY.export("jags") + given, ["strays"], 2000)

    assert run(LOST[2], LOST[3]) == pytest.approx(0.3, abs=0.05)
    with pytest.raises(subprocess.CalledProcessError) as failure:
        run(LOST[2], LOST[1])
    assert b"call to logdet" in failure.value.stderr + failure.value.stdout
    assert b"Updating" in failure.value.stdout


def has_rstan():
    check = ["Rscript", "-e", "library(rstan)"]
    return shutil.which("Rscript") and not subprocess.run(check, capture_output=True).returncode


@pytest.mark.slow
def test_stan(fits, tmp_path):
    if not has_rstan():
        pytest.skip("needs R's rstan")
    # One program holds them all, since compiling takes a minute.
    bodies = [
        fit.export("stan")
        .replace("functions {", "")
        .rstrip()[:-1]
        .replace("real log_c(", f"real {name}(")
        for fit, name in zip(
            [*fits, BLENDED, ASTRAY, replace(fits[0], a0_min=0.1)],
            ("log_c", "paper", "joint", "blend", "astray", "bounded"),
            strict=True,
        )
    ]
    (tmp_path / "model.stan").write_text(f"""
    functions {{ {"".join(bodies)} }}
    data {{ vector[9] given; real low; }}
    transformed data {{ real tried = astray(given) + bounded(low); }}
    parameters {{ real<lower=0, upper=1> a0; real<lower=0, upper=1> p; }}
    model {{
      target += a0 * binomial_lpmf(20 | 100, p) - log_c(a0);
      20 ~ binomial(200, p);
    }}
    generated quantities {{
      vector[4] known = [paper(0.02), paper(0.5), paper(1.0), joint({POINT.tolist()}')]';
      vector[3] blends = [{", ".join(f"blend({a0.tolist()}')" for a0 in NINE)}]';
    }}
    """)
    script = f"""
    boost <- if (dir.exists("/usr/include/boost")) "/usr/include"
    model <- rstan::stan_model("model.stan", boost_lib = boost)
    run <- function(..., low = 0.1) rstan::sampling(
      model, list(given = c(...), low = low), chains = 2, iter = 20000, refresh = 0, seed = {SEED})
    valley <- run{tuple(LOST[0].tolist())}
    short <- run{tuple(LOST[1].tolist())}
    below <- run(c{tuple(LOST[2].tolist())}, low = 0.099)
    fit <- run{tuple(LOST[2].tolist())}
    write(colMeans(as.matrix(fit))[1:9], "means.txt", 1)
    """
    done = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, capture_output=True, text=True)
    assert not done.returncode, done.stderr[-2000:]
    assert "not positive definite" in done.stderr
    assert "log C is unknown" in done.stderr
    assert "known only for a0 in [0.1, 1], not 0.099" in done.stderr
    a0, p, *known = np.loadtxt(tmp_path / "means.txt")
    assert (a0, p) == (pytest.approx(0.3928, abs=0.012), pytest.approx(0.11864, abs=0.001))
    assert known == pytest.approx(
        [*fits[1].log_c([0.02, 0.5, 1]), fits[2].log_c(POINT), *BLENDED.log_c(NINE)], abs=1e-4
    )
