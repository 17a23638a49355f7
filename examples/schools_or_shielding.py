"""Closing schools against shielding the old.

The contacts and the risks here are made up. To use your own contacts, give two files with a row and
a column for each of the three groups: `python schools_or_shielding.py school.csv elsewhere.csv`.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import epiframe as ef

people = {"0-19": 230_000, "20-64": 580_000, "65+": 190_000}
layers = {
    "school": [[7.0, 0.75, 0.0], [0.3, 0.1, 0.0], [0.0, 0.0, 0.0]],
    "elsewhere": [[3.0, 4.0, 0.5], [1.6, 8.0, 0.8], [0.6, 2.4, 2.0]],
}
if len(sys.argv) == 3:
    files = zip(layers, sys.argv[1:], strict=True)
    layers = {layer: ef.read_contacts(path, labels=list(people)) for layer, path in files}


class Fatal(ef.models.SEIR):
    F = ef.Compartment(label="Dead", alive=False)
    beta = 0.02
    risk = ef.Parameter(0.001, doc="The share of cases who die")
    recovery = "gamma * (1 - risk)"
    death = ef.Flow("I", F, rate="gamma * risk")


model = Fatal().stratify("age", people, layers).replace(risk={"0-19": 0.00002, "65+": 0.04})
timing = {"when": "I > 2000", "duration": 120}
scenarios = {
    "baseline": [],
    "close schools": ef.Intervention(
        ef.Scale(ef.contacts("school"), 0), name="schools shut", **timing
    ),
    "shield the old": ef.Intervention(ef.Scale(ef.contacts().sel(age="65+"), 0.3), **timing),
}
outcomes = {"cases": ef.Total("infection"), "deaths": ef.Final("F")}
runs = ef.Experiment(model, scenarios, outcomes=outcomes).run(600)
print(f"R0 is {model.r0():.2f}, on {'your' if len(sys.argv) == 3 else 'made-up'} contacts.")
print(runs.compare("baseline")[["value", "averted", "averted_fraction"]].round(2))

figure = plt.figure(figsize=(11.5, 7), layout="constrained")
upper, lower = figure.subfigures(2)
left, right = upper.subplots(1, 2, width_ratios=(2, 3))
model.plot_contacts(ax=left)
runs.plot("F", ax=right)
runs.result("close schools").by("age").plot("I", ax=lower.subplots(1, 3))
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/schools_or_shielding.png")
