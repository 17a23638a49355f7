"""Pertussis is endemic in the equations, yet fades out by chance in a small enough town."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import epiframe as ef

model, days = ef.models.Pertussis(), 20 * 365
people = [5_000, 10_000, 20_000, 50_000, 100_000]
endemic = model.equilibrium() / 10_000
towns = pd.DataFrame([endemic * size for size in people])
options = {"solver": ef.ChainBinomial(0.5), "seed": 1, "record_every": 10}
gone = {"faded out": ef.Final("I < 1")}
runs = ef.Experiment(model, vary=towns, replicates=200, outcomes=gone, **options).run(
    days, "outcomes"
)
print("Share of towns without a case after 20 years, by population:")
print(runs.outcomes["faded out"].groupby("sample").mean().set_axis(people).to_string())

figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for ax, town in zip(panels, (1, 4), strict=True):
    for replicate in range(3):
        runs.result("baseline", town, replicate).plot("I", ax=ax).get_legend().remove()
    ax.axhline(towns.loc[town, "I"], color="0.2", linestyle="--")
    ax.set_title(f"Three towns of {people[town]:,}, and the equilibrium")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/pertussis_fade_out.png")
