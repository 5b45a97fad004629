"""Studies of one normal mean, with the true value of every figure that states an error."""

import itertools
from functools import cache

import numpy as np
import pymc as pm
from scipy import optimize, special, stats
from scipy.stats import qmc

import pymc_npp as npp

SD, NEW, NEW_SE, BOUND, THRESHOLD = 88.0, -76.0, 88 / 40**0.5, -50.0, 0.9
MEANS = np.resize([-51.0, -49, -36, -47, -90, -54, -60], 20)
SIZES = np.resize([74, 166, 328, 20, 25, 58], 20)
FIGURES = ["mean", "sd", "median", "lower", "upper", "probability"]
MOST_ROBUST = 6
KINDS = {
    "fixed": lambda count: 0.5,
    "uniform": lambda count: None,
    "robust": lambda count: [
        npp.discounts.robust(0.5) if k < MOST_ROBUST else 0.25 for k in range(count)
    ],
    "empirical Bayes": lambda count: npp.discounts.empirical_bayes(),
    "by conflict": lambda count: npp.discounts.by_conflict(lambda p: p),
}


def borrowing(count, kind, seed):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, SD)
        for k in range(count):
            pm.Normal(f"old{k}", mu, SD / SIZES[k] ** 0.5, observed=MEANS[k])
        pm.Normal("new", mu, NEW_SE, observed=NEW)
    sources = {k: f"old{k}" for k in range(count)}
    return npp.borrow(model, sources, a0=KINDS[kind](count), random_seed=seed, progressbar=False)


def given(a0, prior_only=False):
    """The mean and sd of mu at each a0, and the log evidence."""
    precision = (1 + a0 @ SIZES[: a0.shape[1]]) / SD**2
    mean = a0 @ (SIZES * MEANS)[: a0.shape[1]] / SD**2 / precision
    if prior_only:
        return mean, precision**-0.5, 0 * mean
    evidence = stats.norm.logpdf(NEW, mean, np.hypot(precision**-0.5, NEW_SE))
    total = precision + NEW_SE**-2
    return (precision * mean + NEW / NEW_SE**2) / total, total**-0.5, evidence


def figures(a0, log_prior=0.0, prior_only=False):
    means, sds, evidence = given(a0, prior_only)
    weights = special.softmax(evidence + log_prior)
    mean = weights @ means

    def below(x):
        return weights @ special.ndtr((x - means) / sds)

    ends = [optimize.brentq(lambda x, p=p: below(x) - p, -500, 500) for p in (0.5, 0.025, 0.975)]
    return [mean, np.sqrt(weights @ (sds**2 + (means - mean) ** 2)), *ends, below(BOUND)]


@cache
def beta_nodes(count, a=1, b=1):
    return special.betaincinv(a, b, qmc.Sobol(count, seed=0).random_base2(17))


@cache
def under_beta(count, *shapes):
    return figures(beta_nodes(count, *shapes))


def robust_nodes(count, weight=0.5):
    flags = np.array(list(itertools.product([0.0, 1.0], repeat=min(count, MOST_ROBUST))))
    log_prior = (special.xlogy(flags, weight) + special.xlogy(1 - flags, 1 - weight)).sum(axis=1)
    return np.pad(flags, [(0, 0), (0, count - flags.shape[1])], constant_values=0.25), log_prior


def _rows(table, truths):
    errors = table[[f"{name}_mcse" for name in FIGURES]].to_numpy()
    scores = (table[FIGURES].to_numpy() - np.array(truths)) / (errors + 1e-12)
    found = dict(zip(FIGURES, scores.T, strict=True))
    # A prior in which a0 can be near 0 has heavy tails, so that row alone may withhold these.
    for name in ("mean", "sd"):
        is_withheld = (table.index == "prior only") & table[name].isna()
        found[name] = found[name][~is_withheld]
    return found


def _curve(found, at):
    scores = _rows(found.table, [at(level) for level in found.table[found.over]])
    scores["tipping point"] = []
    for point, error in zip(found.tipping_points, found.tipping_mcse, strict=True):
        # The curve may cross twice, or just beyond a0 = 1.
        for reach in error * 2.0 ** np.arange(8):
            ends = np.clip([point - reach, point + reach], 0, 1.2 if found.over == "a0" else 1)
            if (at(ends[0])[-1] > THRESHOLD) != (at(ends[1])[-1] > THRESHOLD):
                true = optimize.brentq(lambda level: at(level)[-1] - THRESHOLD, *ends)
                break
        else:
            true = np.inf
        scores["tipping point"].append((point - true) / error)
    return scores


def z_scores(count, kind, seed, **options):
    """For each part of a report, and each kind of figure: its misses, in stated errors."""
    model, ones = borrowing(count, kind, seed), np.ones((1, count))
    asked = {"claim": f"< {BOUND}", "threshold": THRESHOLD, "random_seed": seed + 1000}
    report = npp.report(model, "mu", progressbar=False, **asked, **options)
    nodes = {"uniform": (beta_nodes(count), 0.0), "robust": robust_nodes(count)}.get(
        kind, (report.a0["mean"].to_numpy()[None], 0.0)
    )
    own = under_beta(count, 1, 1) if kind == "uniform" else figures(*nodes)
    truths = [figures(*nodes, prior_only=True), figures(0 * ones), own, figures(ones)]
    mixed = special.logsumexp(given(nodes[0])[2], b=special.softmax(nodes[1] + 0 * nodes[0][:, 0]))
    evidence = report.evidence["estimate"] - [given(0 * ones)[2][0], mixed, given(ones)[2][0]]
    others = [under_beta(count, *shapes) for shapes in [(1, 3), (1, 1), (3, 1)]]
    found = {
        "estimates": _rows(report.estimates, truths),
        "other priors": _rows(report.other_priors, others),
        "curve": _curve(report.sensitivity, lambda level: figures(level * ones)),
        "evidence": {"evidence": (evidence / report.evidence["stderr"]).to_numpy()},
    }
    if kind == "robust":
        curve = npp.sensitivity(model, "mu", over="weight", progressbar=False, **asked, **options)
        found["weights"] = _curve(curve, lambda weight: figures(*robust_nodes(count, weight)))
    return found
