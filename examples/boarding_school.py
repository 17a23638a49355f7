"""Fit the 1978 boarding-school flu, and ask what isolating cases would have averted.

The counts are of 763 boys: "Influenza in a boarding school", BMJ 1978, as read by De Vries et al.
2006. That isolation halves transmission is an assumption, which these data cannot test.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import epiframe as ef

in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
data = pd.DataFrame({"in_bed": in_bed}, pd.date_range("1978-01-22", periods=14))
fit = ef.fit(
    ef.models.SIR(S=762, I=1),
    data,
    observe={"in_bed": ef.NegativeBinomial("I")},
    estimate={"beta": (0.1, 5), "gamma": (0.05, 2)},
    start="1978-01-21",
)
print(fit.intervals().assign(estimate=fit.values).round(3))
print(f"R0 is {fit.model.r0():.2f}.\n")

scenarios = {"as it was": []}
for day in (27, 25, 23):
    scenarios[f"from {day} January"] = ef.Intervention(
        ef.Scale("beta", 0.5), start=f"1978-01-{day}"
    )
outcomes = {"cases": ef.Total("infection"), "peak": ef.Peak("I")}
options = {"outcomes": outcomes, "start": "1978-01-21", "record_every": 0.25}
runs = ef.Experiment(fit.model, scenarios, vary=fit.draws(500), **options).run(35)
print(runs.compare("as it was")[["value", "averted", "low", "high"]].round())

figure, (top, bottom) = plt.subplots(2, figsize=(9, 7), layout="constrained")
fit.plot(ax=top).set_title("The fit")
runs.plot("I", ax=bottom).set_title("Had isolation halved transmission")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/boarding_school.png")
