"""Whooping cough with boosted immunity: cycles, a step that is too long, and vaccination."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import epiframe as ef

model, years = ef.models.Pertussis(), 365.25
variants = {f"kappa = {kappa}": model.replace(kappa=kappa) for kappa in (0.25, 4, 50)}
variants["kappa = 1, nu = 0.933"] = vaccinated = model.replace(nu=0.933)

strong = variants["kappa = 50"]
fastest = ef.simulate(strong, 100, record_every=0.1)["kappa * beta * I / N"].max()
print(f"At kappa = 50, boosting takes up to {fastest:.0f} people a day for each one in W.")
print("A one-day step holds that rate for the whole day, and so takes more than are there:")
for negatives in ("floor", "limit"):
    with warnings.catch_warnings(record=True, action="always") as caught:
        people = ef.simulate(strong, 100, solver=ef.Euler(1, negatives=negatives))["N"].iloc[-1]
    print(f"  N on day 100 is {people:,.3f}. {caught[0].message}")

print(f"\nR0 is {model.r0():.1f}, and the herd threshold {model.herd_immunity_threshold():.3f}.")
cases = vaccinated.equilibrium()["I"]
print(f"Vaccinating 93.3% of newborns does not eradicate it: {cases:.1f} cases remain, against")
print(f"{model.equilibrium()['I']:.1f} at 80%. Immunity wanes, so most people outlive the vaccine.")

figure, panels = plt.subplots(2, 2, figsize=(10, 6), sharex=True, layout="constrained")
for ax, (title, variant) in zip(panels.flat, variants.items(), strict=True):
    ef.simulate(variant, 60 * years, record_every=5).plot("I", ax=ax).get_legend().remove()
    ax.set(title=title, ylim=(0, 700))
    ax.label_outer()
figure.suptitle("Sixty years of pertussis (the first outbreak is off the scale)")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/pertussis.png")
