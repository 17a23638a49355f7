"""A flu season at $10 a sick day, and what halving the contact rate is worth."""

from pathlib import Path

import epiframe as ef

model = ef.models.FluSeason()
halve = ef.Intervention(ef.Scale(model.contact_rate, 0.5))
scenarios = {"baseline": [], "contacts halved": [halve]}

methods = {
    "the textbook's one-day step": (ef.Euler(1), "steps"),
    "exactly": (ef.Adaptive(), "solver"),
}
for method, (solver, rule) in methods.items():
    cost = {"cost": ef.Integral(10 * model.I, rule=rule)}
    runs = ef.Experiment(model, scenarios, outcomes=cost, solver=solver).run(200)
    row = runs.compare("baseline").loc["contacts halved", "cost"]
    print(f"Worked out {'by ' * (rule == 'steps')}{method}:")
    print(
        f"  ${row.baseline:,.2f} falls to ${row.value:,.2f}, so break-even is ${row.averted:,.2f}."
    )

Path("figures").mkdir(exist_ok=True)
runs.plot(model.I).figure.savefig("figures/flu_season.png")
