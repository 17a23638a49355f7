"""Follow an outbreak through one report in five, and compare what a filter infers with the truth.

The outbreak is made up. Its transmission drifts, and a surge of cases closes the schools.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import epiframe as ef

model = ef.models.SEIR(S=49_960, E=20, I=20, gamma=0.2, beta=ef.RandomWalk(0.4, sd=0.15))
closure = ef.Intervention(ef.Scale("beta", 0.5), when="recent(onset, 7) > 1000", duration=28)
options = {"solver": ef.ChainBinomial(0.5), "interventions": [closure], "start": "2024-01-01"}
reports = ef.NegativeBinomial("onset", dispersion=30, reporting=0.2, period=7, label="end")

truth = ef.simulate(model, 168, seed=4, **options)
onsets = truth["cumulative(onset)"].iloc[::7].diff().dropna()
data = onsets.to_frame("Weekly reports").apply(
    lambda count: reports.draw(0.2 * count, np.random.default_rng(1))
)

found = ef.particle_filter(model, data, {"Weekly reports": reports}, 5000, seed=1, **options)
print(found)
print(found.quantiles().tail(3).round(2))

figure, (top, bottom) = plt.subplots(2, figsize=(9, 7), sharex=True, layout="constrained")
found.plot(ax=top).set_title("What was reported")
found.plot("I", ax=bottom).set_title(
    "Who was infectious, given the reports so far (dashes: the truth)"
)
bottom.plot(truth["I"], color="0.15", linestyle="--", linewidth=1)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/hidden_outbreak.png")
