"""Choosing a step size for a model with a triggered intervention."""

from pathlib import Path

import epiframe as ef

switch = ef.Intervention(ef.Set("kappa", 2), when="I >= 500")
study = ef.step_size_study(
    ef.models.SIRF(), 30, interventions=[switch], outcomes={"deaths": ef.Final("F")}
)
print(study.table.to_string(float_format="{:.4g}".format))
print(f"\nThe reference has {study.reference.outcomes['deaths']:.4f} deaths.")
for tolerance in (1e-2, 1e-4, 1e-7):
    print(f"Cheapest within {tolerance:g} of the population: {study.recommend(tolerance)}")

Path("figures").mkdir(exist_ok=True)
study.plot()[0].figure.savefig("figures/choosing_a_step.png")
