"""Whether a hand-washing campaign is worth its cost, when nobody knows how well it works.

The prices and effects are made up.
"""

from pathlib import Path

import epiframe as ef

model = ef.models.FluSeason(effect=ef.Parameter(0.3, bounds=(0, 1), doc="Transmission prevented"))
scenarios = {
    "nothing": [],
    "posters": ef.Intervention(ef.Scale("transmission", "1 - effect / 6"), cost_once=12_000),
    "short campaign": ef.Intervention(
        ef.Scale("transmission", "1 - effect"), duration=30, cost_once=5_000, cost_per_day=200
    ),
    "full campaign": ef.Intervention(
        ef.Scale("transmission", "1 - effect"), duration=150, cost_once=5_000, cost_per_day=200
    ),
}
outcomes = {
    "spending": ef.Spend(),
    "cases": ef.Total("infection"),
    "total cost": ef.Spend() + ef.Integral("10 * I"),
}
beliefs = ef.sample(1000, seed=1, effect=(0.15, 0.5), gamma=(0.045, 0.055))
runs = ef.Experiment(model, scenarios, beliefs, outcomes=outcomes).run(200)

print("Saved, counting $10 for each sick day:")
print(runs.compare("nothing").xs("total cost", level="outcome")[["averted", "low", "high"]].round())
print("\nSpending per case averted:")
print(runs.cost_effectiveness(cost="spending", effect="cases").round(1).to_string())

Path("figures").mkdir(exist_ok=True)
runs.plot("I").figure.savefig("figures/hand_washing.png")
