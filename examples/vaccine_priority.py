"""Whom to vaccinate first, with a limited supply, two doses and waning.

The question is that of Bubar et al. (2021). The contacts and the risks here are made up.
"""

from pathlib import Path

import pandas as pd

import epiframe as ef

people = {"0-19": 240_000, "20-49": 400_000, "50-64": 190_000, "65+": 170_000}
risk = {"0-19": 0.00002, "20-49": 0.0007, "50-64": 0.006, "65+": 0.05}
contacts = [[7, 4, 1, 0.4], [2.4, 8, 2, 0.6], [1.3, 4.2, 3, 0.8], [0.6, 1.4, 0.9, 1.5]]
orders = {
    "oldest first": ["65+", "50-64", "20-49"],
    "20-49 first": ["20-49", ["50-64", "65+"]],
    "all adults": [["20-49", "50-64", "65+"]],
}


class Covid(ef.models.SEIR):
    S, E, I = 999, 0, 1
    beta, sigma, gamma = 0.025, 1 / 3, 1 / 5
    D = ef.Compartment(label="Dead", alive=False)
    ifr, protection = ef.Parameter(0), ef.Parameter(0)
    infection = "beta * (1 - protection)"
    recovery = ef.Flow("I", {"R": 1 - ifr, D: ifr}, rate="gamma")


model = Covid().stratify("age", people, contacts).stratify("vax", ["none", "one", "two"])
none, one, two = (model.S.sel(vax=doses) for doses in ("none", "one", "two"))
model = model.replace(
    ifr=risk,
    protection={"one": 0.6, "two": 0.9},
    dose_2=ef.Flow(one, two, rate=1 / 28),
    waning=ef.Flow(two, none, rate=1 / 365),
)
dead = {}
for name, order in orders.items():
    dose_1 = ef.Flow(none, one, total=ef.allocate(4000, order, uptake=0.7))
    dead[name] = ef.simulate(model.replace(dose_1=dose_1), 365)["D"]

curves = pd.DataFrame(dead)
deaths = curves.iloc[-1]
print(deaths.round().to_string(), f"\nR0 is {model.r0():.2f}. Fewest deaths: {deaths.idxmin()}.")
Path("figures").mkdir(exist_ok=True)
curves.plot(ylabel="Deaths").figure.savefig("figures/vaccine_priority.png", bbox_inches="tight")
