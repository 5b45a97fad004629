"""A rotavirus vaccine trial whose control arm borrows from four earlier trials.

The counts of responders are from Liu (2018). Each earlier trial gets its own discount a0.
"""

import matplotlib.pyplot as plt
import pymc as pm

import pymc_npp as npp

history = {"trial 1": (417, 576), "trial 2": (90, 111), "trial 3": (49, 62), "trial 4": (376, 487)}

with pm.Model() as model:
    control = pm.Beta("control", 1, 1)
    test = pm.Beta("test", 1, 1)
    pm.Deterministic("difference", test - control)
    for trial, (responders, size) in history.items():
        pm.Binomial(trial, n=size, p=control, observed=responders)
    pm.Binomial("control arm", n=592, p=control, observed=426)
    pm.Binomial("test arm", n=558, p=test, observed=415)

borrowing = npp.borrow(model, {trial: trial for trial in history}, random_seed=1)
# npp.sample_posterior(borrowing) would give posterior draws. The report needs none.

# Is the test vaccine less than 3 points worse than the control? The margin is an illustration.
report = npp.report(borrowing, "difference", claim="> -0.03", threshold=0.975, n=592, random_seed=1)
print(report)
report.save("vaccine.html", title="Rotavirus vaccine: non-inferiority to the control")

figure, panels = plt.subplot_mosaic(
    [["mean", "forest"], ["claim", "a0"], ["posterior", "a0"]],
    height_ratios=[2, 2, 1.2],
    figsize=(11, 6),
    layout="constrained",
)
npp.plots.sensitivity(report, axes=[panels["mean"], panels["claim"], panels["posterior"]])
npp.plots.forest(report, ax=panels["forest"])
npp.plots.discount(report, ax=panels["a0"])
figure.savefig("vaccine.png", dpi=110)
print("\nSaved vaccine.html and vaccine.png")
