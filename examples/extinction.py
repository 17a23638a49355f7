"""The chance that an outbreak dies out, beside the branching process's (1/R0) ** first cases."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epiframe as ef

model = ef.models.SIR(S=9999, I=1, gamma=0.1)
took_off = ef.Intervention(ef.Stop(), when="I >= 100", name="took off")
runs = ef.Experiment(
    model,
    vary=ef.grid(I=[1, 3], beta=np.linspace(0.12, 0.4, 8)),
    replicates=2000,
    outcomes={"died out": 1 - ef.Activations("took off")},
    interventions=[took_off],
    solver=ef.Gillespie(),
    seed=1,
).run(2000, keep="outcomes")

table = runs.samples.join(runs.outcomes.groupby("sample").mean())
table["R0"] = table["beta"] / model.gamma.value
table["theory"] = table["R0"] ** -table["I"]
print(table.round(3).to_string(index=False))

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for first, rows in table.groupby("I"):
    (line,) = ax.plot(rows["R0"], rows["theory"], label=f"{first} at first: theory")
    ax.plot(rows["R0"], rows["died out"], "o", color=line.get_color(), label="2,000 runs each")
ax.set(xlabel="R0", ylabel="Chance of dying out before 100 are ill", ylim=(0, 1))
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/extinction.png")
