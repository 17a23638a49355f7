"""Local against national lockdowns in 20 regions, with and without a travel ban."""

from pathlib import Path

import numpy as np

import epiframe as ef

REGIONS = dict.fromkeys(range(1, 21), 100_000)
RING = np.roll(np.eye(20), 1, axis=1) + np.roll(np.eye(20), -1, axis=1)

model = ef.models.SEIR(beta=0.35, sigma=0.25, gamma=0.2)
model = model.stratify("region", REGIONS, contacts=np.eye(20), moves=0.002 * RING)
model = model.replace(S=2_000_000, E=0, I=0).replace(I={1: 20})

rule = {"when": "recent(infection, 7) / N > 1e-3", "duration": 28, "repeat": True}
national = ef.Intervention(ef.Scale("beta", 0.3), name="lockdown", **rule)
local = ef.Intervention(ef.Scale("beta", 0.3), name="lockdown", each="region", **rule)
ban = ef.Intervention(ef.Scale(ef.moves("region"), 0.05), name="travel ban", start=30)
SCENARIOS = {"national": [national], "local": [local], "local, with a ban": [local, ban]}
OUTCOMES = {"cases": ef.Total("infection"), "days locked down": ef.DaysActive("lockdown")}


def run():
    return ef.Experiment(model, SCENARIOS, outcomes=OUTCOMES).run(365)


if __name__ == "__main__":
    runs = run()
    print(runs.outcomes.droplevel(["sample", "replicate"]).round())
    Path("figures").mkdir(exist_ok=True)
    panels = runs.result("local").by("region").plot("I")
    panels.flat[0].figure.savefig("figures/local_lockdowns.png")
