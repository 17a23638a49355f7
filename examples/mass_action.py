"""Kermack and McKendrick's epidemic, and its phase portrait for beta from 3 to 8."""

from pathlib import Path

import matplotlib.pyplot as plt

import epiframe as ef

model = ef.models.KermackMcKendrick()
result = ef.simulate(model, 10, record_every=0.02)
runs = ef.Experiment(model, vary=ef.grid(beta=range(3, 9)), record_every=0.02).run(10)
print(model.equations(), result.states.tail(1), sep="\n\n")
print(runs.outcomes.join(runs.samples)[["beta", "peak_I", "final_S"]].to_string(index=False))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
result.plot(ax=left).set_ylabel("Share of the population")
runs.plot_phase("S", "R", ax=right)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/mass_action.png")
