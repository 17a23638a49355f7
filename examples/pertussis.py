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
print("A one-day Euler step holds that rate for the whole day, and takes more than are there:")
with warnings.catch_warnings(record=True, action="always") as caught:
    for negatives in ("floor", "limit"):
        people = ef.simulate(strong, 100, solver=ef.Euler(1, negatives=negatives))["N"].iloc[-1]
        print(f"  N on day 100 is {people:,.3f}. {caught[-1].message}")

print("\nBackward Euler and Patankar cannot overdraw. Over a year, with a one-day step:")
study = ef.step_size_study(strong, 365, [ef.Euler, ef.BackwardEuler, ef.Patankar], steps=[1])
table = study.table.droplevel("dt")[["overdrawn", "error"]]
table["longest step within 5%"] = study.longest_step(0.05)
table["longest that does not overdraw"] = study.longest_step(10)
print(table.round(3).to_string())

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
