"""A stochastic fit of a small outbreak: its R0, who is infectious, and what is to come.

The outbreak is made up. Six cases in ten are reported, in a residence of 300.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import epiframe as ef

residence = ef.models.SEIR(S=298, E=0, I=2, sigma=0.5, gamma=0.25)
model = residence.replace(R0=ef.Parameter(2.2), beta="R0 * gamma")
options = {"solver": ef.ChainBinomial(1), "start": "2025-02-03"}
observe = {"Reports": ef.Poisson("onset", reporting=0.6, period=2, label="end")}

truth = ef.simulate(model, 60, seed=3, **options)
onsets = truth["cumulative(onset)"].iloc[::2].diff().dropna()
reports = pd.Series(np.random.default_rng(1).poisson(0.6 * onsets), onsets.index)
known, later = reports[:14], reports[14:]

priors = {"R0": stats.lognorm(0.5, scale=2), "gamma": stats.lognorm(0.3, scale=0.25)}
post = ef.infer(model, known, observe, priors, samples=400, **options)
print(post)
fitted = model.replace(**post.samples.median())
print(ef.particle_filter(fitted, known, observe, seed=1, **options))

forecast = post.forecast(32, n=300)
ill = forecast.runs.states["I"].groupby("date").quantile([0.025, 0.25, 0.5, 0.75, 0.975]).unstack()

figure, (top, bottom) = plt.subplots(2, figsize=(9, 6.5), sharex=True, layout="constrained")
forecast.plot(ax=top).set(title="Reported cases", xlabel="", ylabel="Reports in two days")
top.scatter(later.index, later, s=22, facecolors="white", edgecolors="0.15", zorder=3)
top.text(0.98, 0.93, "Open circles came after the forecast", transform=top.transAxes, ha="right")
for low, high, alpha in ((0.25, 0.75, 0.36), (0.025, 0.975, 0.18)):
    looks = {"color": "C0", "alpha": alpha, "linewidth": 0, "label": f"{high - low:.0%} interval"}
    bottom.fill_between(ill.index, ill[low], ill[high], **looks)
bottom.plot(ill[0.5], label="posterior median")
bottom.plot(truth["I"], color="0.15", linestyle="--", label="truth")
bottom.axvline(known.index[-1], color="0.4", linestyle=":", linewidth=0.8)
bottom.set(title="The hidden outbreak", ylabel="Infectious people", xlabel="Date", ylim=0)
bottom.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
bottom.spines[["top", "right"]].set_visible(False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/hidden_outbreak.png")
