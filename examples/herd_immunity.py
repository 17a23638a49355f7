"""Total cases against the share already immune: they vanish at the herd threshold."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epiframe as ef

model = ef.models.SIRF()
vary, cases = ef.grid(p=np.linspace(0, 0.9, 91)), {"cases": ef.Total("infection")}
runs = ef.Experiment(model, vary=vary, outcomes=cases).run(1000, keep="outcomes")
table = runs.outcomes.join(runs.samples).set_index("p")
threshold = model.herd_immunity_threshold()
print(f"The herd threshold is {threshold:.2f}.\n{table.iloc[::10].round(1)}")

figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
ax.plot(table["cases"])
ax.axvline(threshold, color="0.4", linestyle=":", label="Herd threshold, 1 - 1/R0")
ax.set(xlabel="Share already immune, p", ylabel="Total cases")
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/herd_immunity.png")
