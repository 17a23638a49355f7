"""An outbreak on a campus of 10,000: left alone, with 30% immune, and with contacts cut."""

from pathlib import Path

import matplotlib.pyplot as plt

import epiframe as ef

model = ef.models.SIRF()
switch = ef.Intervention(ef.Set(model.kappa, 2), when=model.I >= 500, name="contacts cut to 2")
options = {"start": "2016-01-09", "record_every": 0.1, "outcomes": {"peak": ef.Peak(model.I)}}
results = {
    "Left alone": ef.simulate(model, 30, **options),
    "30% already immune": ef.simulate(model.replace(p=0.3), 30, **options),
    "Contacts cut at 500 cases": ef.simulate(model, 30, interventions=[switch], **options),
}

print(f"R0 is {model.r0():.2f}: cases fall once {model.herd_immunity_threshold():.0%} are immune.")
for title, result in results.items():
    peak, deaths = result.outcomes["peak"], result["F"].iloc[-1]
    print(f"\n{title}: a peak of {peak:,.0f} cases, and {deaths:,.0f} deaths")
    print(result.states.iloc[::30].round(1))
print(f"\n{result.events}")

figure, panels = plt.subplots(3, figsize=(8, 8), sharex=True, layout="constrained")
for ax, (title, result) in zip(panels, results.items(), strict=True):
    result.plot(ax=ax).set_title(title)
    ax.label_outer()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/campus_outbreak.png")
print("\nSaved figures/campus_outbreak.png")
