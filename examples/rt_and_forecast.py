"""Rt with a band, and a four-week forecast that is scored against what happened next."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import epiframe as ef

# A made-up outbreak, whose transmission falls and then creeps back. A fifth of onsets are reported.
town, start = ef.models.SEIR(S=2e6, E=300, I=300, sigma=0.5, gamma=0.25), "2025-01-05"
beta = ef.interpolate({21: 0.4, 42: 0.2, 70: 0.29})
truth = ef.simulate(town.replace(beta=beta), 14 * 7, start=start)
means = 0.2 * truth.flows["onset"].resample("7D").sum()
cases = pd.Series(np.random.default_rng(1).negative_binomial(200, 200 / (200 + means)), means.index)
known, later = cases[:10], cases[10:]

post = ef.infer(
    town.replace(beta=ef.RandomWalk(0.4, sd=0.15, every=7)),
    known,
    {"cases": ef.NegativeBinomial("onset", dispersion=200, reporting=0.2)},
    {"beta": stats.lognorm(0.4, scale=0.4)},
    samples=300,
    solver=ef.RK4(1),
)
rt, forecast = post.rt(), post.forecast(28)
print("Rt is now {1:.2f} (95%: {0:.2f} to {2:.2f}).".format(*rt.iloc[-1]))
print(forecast.quantiles().join(forecast.score(later)[["observed", "wis"]]).round().to_string())

figure, (top, bottom) = plt.subplots(2, figsize=(9, 6.5), sharex=True, layout="constrained")
forecast.plot(ax=top).set(title="A four-week forecast", xlabel="", ylabel="Weekly cases")
top.scatter(later.index, later, s=22, facecolors="white", edgecolors="0.15", zorder=3)
top.set_yscale("log")
top.yaxis.set_major_formatter("{x:,.0f}")
top.text(0.02, 0.93, "Open circles came after the forecast", transform=top.transAxes)
bottom.fill_between(rt.index, rt[0.025], rt[0.975], alpha=0.25, linewidth=0, label="95% interval")
bottom.plot(rt[0.5], label="posterior median")
bottom.plot(truth.rt, color="0.15", linestyle="--", label="truth")
bottom.axhline(1, color="0.6", linewidth=0.8)
bottom.set(title="The reproduction number", ylabel="Rt", xlabel="Date")
bottom.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
bottom.spines[["top", "right"]].set_visible(False)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/rt_and_forecast.png")
