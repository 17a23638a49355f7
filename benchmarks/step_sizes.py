"""The step-size table of the four textbook models."""

from timing import show

import epiframe as ef

SWITCH = ef.Intervention(ef.Set("kappa", 2), when="I >= 500")
STUDIES = {
    "SIRF with its switch, 30 days": (ef.models.SIRF(), 30, [0.4, 0.2, 0.1], [SWITCH]),
    "FluSeason, 200 days": (ef.models.FluSeason(), 200, [1, 0.5, 0.25], []),
    "KermackMcKendrick, 10 days": (ef.models.KermackMcKendrick(), 10, [0.04, 0.02, 0.01], []),
    "Pertussis, 10,000 days": (ef.models.Pertussis(), 10_000, [1, 0.5, 0.25], []),
}

if __name__ == "__main__":
    for title, (model, days, steps, interventions) in STUDIES.items():
        solvers = [ef.Euler, ef.Heun, ef.RK4, ef.Adaptive]
        study = ef.step_size_study(model, days, solvers, steps, interventions=interventions)
        show(title, study.table.reset_index())
