"""From a file of admissions to the lightest measures that keep within the beds, 95 times in 100."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from scipy import stats

import epiframe as ef

BEDS = 400
ROWS = "year,week,admissions\n2025,37,9\n2025,38,19\n2025,39,24\n2025,40,52\n2025,41,81\n"


class Hospital(ef.models.SEIR):
    H = ef.Compartment(label="In hospital")
    S, E, I = 1_000_000, "seeds", "seeds"
    sigma, gamma = 0.33, 0.2
    seeds, cut = ef.Parameter(500), ef.Parameter(0, doc="The share of transmission to prevent")
    admission = ef.Flow("I", H, rate=0.002)
    discharge = ef.Flow(H, "R", rate=0.125)


with tempfile.TemporaryDirectory() as folder:  # a made-up file stands for your own
    (path := Path(folder, "admissions.csv")).write_text(ROWS)
    data = ef.read_series(path, weeks="mmwr")
observe = {"admissions": ef.NegativeBinomial("admission", dispersion=50)}
priors = {"beta": stats.lognorm(0.4, scale=0.4), "seeds": stats.lognorm(1, scale=500)}
post = ef.infer(Hospital(), data, observe, priors)

measures = ef.Intervention(ef.Scale("beta", "1 - cut"), start="2025-10-12", name="measures")
best = ef.optimize(
    Hospital(),
    365,
    minimize=ef.Final("cut"),
    over={"cut": (0, 0.6)},
    subject_to=[ef.Peak("H") <= BEDS],
    vary=post.draws(200),
    assurance=0.95,
    evaluations=200,
    interventions=[measures],
    start=data.index[0],
)
cut = best.values["cut"]
print(f"Cutting transmission by {cut:.0%} keeps within {BEDS} beds:\n{best.assurance.round(3)}")

scenarios = {"as now": [], f"a cut of {cut:.0%}": [ef.Intervention(ef.Scale("beta", 1 - cut))]}
figure, (top, bottom) = plt.subplots(2, figsize=(9, 6.5), layout="constrained")
post.forecast(28, scenarios).plot(ax=top).set(title="The next four weeks", ylabel="Admissions")
post.forecast(240, scenarios, n=300).runs.plot("H", ax=bottom).set_title(f"The {BEDS} beds")
bottom.axhline(BEDS, color="0.3", linestyle="--")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/file_to_policy.png")
