"""The regression figures of Chen and Lu's paper, beside the exact curves.

The paper's data come from SAS's generator, so these are simulated from the same design.
The paper's method warns here, as it should.
"""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_npp as npp

rng = np.random.default_rng(3151)
x0, x = (np.column_stack([np.ones(rows), rng.normal(size=(rows, 2))]) for rows in (200, 600))
y0, y = rng.normal(x0 @ [0.5, 2, 0], np.sqrt(2)), rng.normal(x @ [1, 2, -0.7], 1)

with pm.Model() as model:
    s2 = pm.InverseGamma("s2", 2, 2)
    beta = pm.Normal("beta", 0, pm.math.sqrt(1000 * s2), shape=3)
    pm.Normal("old", x0 @ beta, pm.math.sqrt(s2), observed=y0)
    pm.Normal("new", x @ beta, pm.math.sqrt(s2), observed=y)

draws = npp.sample_unpp(npp.unpp_model(model, "old", random_seed=1), random_seed=1)
fits = {
    "mixture alone": npp.fit_mixture(draws, extrapolate=False),
    "mixture and line": npp.fit_mixture(draws),
    "default method": npp.fit_normalizer(model, "old", random_seed=1),
}


def conjugate(a0, current):
    """Return the log evidence, and the intercept's degrees of freedom, mean and scale."""
    precision = np.eye(3) / 1000 + a0 * x0.T @ x0 + current * x.T @ x
    mean = np.linalg.solve(precision, a0 * x0.T @ y0 + current * x.T @ y)
    rows = 200 * a0 + 600 * current
    shape = 2 + rows / 2
    scale = 2 + (a0 * y0 @ y0 + current * y @ y - mean @ precision @ mean) / 2
    log_evidence = special.gammaln(shape) - shape * np.log(scale) + np.log(4)
    log_evidence -= (np.linalg.slogdet(1000 * precision)[1] + rows * np.log(2 * np.pi)) / 2
    return log_evidence, 2 * shape, mean[0], np.sqrt(scale / shape * np.linalg.inv(precision)[0, 0])


a0, intercept = np.linspace(0, 1, 1500) ** 3, np.linspace(0.65, 1.2, 200)
exact = np.array([conjugate(value, 0)[0] for value in a0])
log_joint, *student = np.transpose([conjugate(value, 1) for value in a0])
curves = {"exact": exact} | {label: fit.log_c(a0) for label, fit in fits.items()}

figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
histogram, near, whole, error, discount, coefficient = axes.ravel()
histogram.hist(draws.a0.ravel(), bins=60, log=True, color="0.6")
histogram.set(xlabel="a0", ylabel="draws of the unnormalized prior")
close = a0 < 2 * draws.a0.max()
for (label, log_c), style in zip(curves.items(), ("k-", "C1-.", "C3--", "C0:"), strict=True):
    weights = special.softmax(log_joint - log_c + np.log(np.gradient(a0)))
    near.plot(a0[close], log_c[close], style, label=label)
    whole.plot(a0, log_c, style)
    error.plot(a0, log_c - exact, style)
    discount.plot(a0[1:], (weights * a0 / np.gradient(a0))[1:], style)
    coefficient.plot(intercept, stats.t.pdf(intercept[:, None], *student) @ weights, style)
    print(f"{label}: largest error {abs(log_c - exact).max():.3g}, mean of a0 {weights @ a0:.4f}")
near.axvline(draws.a0.max(), color="0.6", lw=1, label="breakpoint")
near.legend()
near.set(xlabel="a0", ylabel="log C(a0)")
whole.set(xlabel="a0", ylabel="log C(a0)")
error.set(xlabel="a0", ylabel="error in log C", ylim=(-5, 5))
discount.set(
    xlabel="a0", ylabel="posterior density of log a0", xscale="log", xlim=(1e-4, 1), ylim=(0, 2.5)
)
coefficient.set(xlabel="intercept", ylabel="posterior density")
figure.savefig("paper_regression.png", dpi=110)
