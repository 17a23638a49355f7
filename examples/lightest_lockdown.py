"""The lightest on/off lockdown that keeps hospitals under capacity, and what its peak hangs on."""

from pathlib import Path

import matplotlib.pyplot as plt
from hospital_lockdown import BEDS, Hospital

import epiframe as ef

best = ef.optimize(
    Hospital(),
    500,
    minimize=ef.DaysActive("lockdown"),
    over={"threshold": (50, 1000), "release": (0.05, 0.95)},
    subject_to=[ef.Peak("H") <= BEDS, ef.Activations("lockdown") <= 6],
)
print(best)
print(f"Its peak is {best.result['H'].max():.0f} of {BEDS:,} beds.\n")

doubts = {"beta": (0.3, 0.4), "delay": (1, 7), "sigma": (0.15, 0.25)}
indices = ef.sensitivity(best.model, 500, ef.Peak("H"), over=doubts, samples=1024)
print(indices[["first_order", "total_order"]].round(2))

figure, (top, bottom) = plt.subplots(
    2, figsize=(9, 6.5), height_ratios=(3, 2), layout="constrained"
)
best.result.plot("H", ax=top).axhline(BEDS, color="0.3", linestyle="--")
top.set_title(f"{best.objective:.0f} days of lockdown keep within {BEDS:,} beds")
indices.plot(ax=bottom).set_title("What the peak depends on")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/lightest_lockdown.png")
