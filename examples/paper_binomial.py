"""The binomial figures of Chen and Lu's paper, beside the exact curves."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_npp as npp

with pm.Model() as model:
    p = pm.Beta("p", 1, 1)
    pm.Binomial("pilot", n=100, p=p, observed=20)
    pm.Binomial("trial", n=200, p=p, observed=20)

unnormalized = npp.unpp_model(model, "pilot", random_seed=1)
draws = npp.sample_unpp(unnormalized, random_seed=1)
normalizer = npp.fit_mixture(draws)
print(normalizer)

a0, rate = np.linspace(0, 1, 401), np.linspace(0.04, 0.22, 200)
constant = a0 * np.log(special.comb(100, 20))
exact = constant + special.betaln(1 + 20 * a0, 1 + 80 * a0)
alpha, beta = 21 + 20 * a0, 181 + 80 * a0

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for label, log_c, style in (("exact", exact, "k-"), ("mixture", normalizer.log_c(a0), "r--")):
    # Given a0, p is conjugate, so the posterior under either C needs no sampling.
    weights = special.softmax(constant + special.betaln(alpha, beta) - log_c)
    left.plot(a0, np.exp(log_c), style, label=label)
    middle.plot(a0, weights / a0[1], style)
    right.plot(rate, stats.beta.pdf(rate[:, None], alpha, beta) @ weights, style)
    print(f"{label}: mean of a0 {weights @ a0:.4f}, of p {weights @ (alpha / (alpha + beta)):.5f}")
left.set(xlabel="a0", ylabel="C(a0)")
middle.set(xlabel="a0", ylabel="posterior density")
right.set(xlabel="p", ylabel="posterior density")
left.legend()
figure.savefig("paper_binomial.png", dpi=110)
