"""Every usual way of borrowing, on a rotavirus vaccine trial with four earlier control arms.

The counts of responders are from Liu (2018). The trial is analysed under each method, and then its
design is, as the true control rate drifts from the history's 0.75.
"""

import matplotlib.pyplot as plt
import pymc as pm

import pymc_npp as npp


def add_arms(earlier, control):
    test = pm.Beta("test", 1, 1)
    pm.Deterministic("difference", test - control)
    pm.Binomial("earlier", n=[576, 111, 62, 487], p=earlier, observed=[417, 90, 49, 376])
    pm.Binomial("control arm", n=592, p=control, observed=426)
    pm.Binomial("test arm", n=558, p=test, observed=415)


with pm.Model() as model:
    rate = pm.Beta("control", 1, 1)
    add_arms(rate, rate)

with pm.Model() as hierarchical:
    logits = pm.Normal("mu", 0, 2) + pm.HalfNormal("tau", 0.5) * pm.Normal("z", shape=5)
    add_arms(pm.math.sigmoid(logits[:4]), pm.math.sigmoid(logits[4]))

discounts = {
    "none": 0,
    "robust": npp.discounts.robust(0.5, vague=1 / 1236),
    "empirical Bayes": npp.discounts.empirical_bayes(),
    "test-then-pool": npp.discounts.by_conflict(lambda p: float(p > 0.1)),
}
# Is the test vaccine less than 5 points worse than the control? The margin is an illustration.
rule = {"quantity": "difference", "claim": "> -0.05", "threshold": 0.975, "random_seed": 1}
for name, a0 in {"uniform a0": None, **discounts}.items():
    report = npp.report(npp.borrow(model, "earlier", a0=a0, random_seed=1), **rule)
    row = report.estimates.loc["borrowing"]
    print(f"{name}: a0 {report.a0['mean'].item():.2f}, difference {row['mean']:.3f}")

scenarios = {
    f"{label} at {control}": {"control": control, "test": control - loss}
    for label, loss in [("inferior", 0.05), ("equal", 0)]
    for control in (0.71, 0.75, 0.79)
}
result = npp.operating_characteristics(
    npp.borrow(model, "earlier", random_seed=1),
    scenarios,
    compare={**discounts, "MAP": hierarchical},
    trials=300,
    **rule,
)
print(result)
result.save("comparison.html", title="Rotavirus vaccine: six ways to use the earlier controls")

figure, axes = plt.subplots(3, figsize=(7, 8), sharex=True, layout="constrained")
npp.plots.comparison(result, "true_control", axes=axes)
figure.savefig("comparison.png", dpi=110)
