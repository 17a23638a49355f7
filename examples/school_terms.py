"""Measles with school terms, and children who go up a year together each September."""

from pathlib import Path

import numpy as np

import epiframe as ef

PEOPLE = {**dict.fromkeys(range(11), 14_000), "older": 846_000}
AT_SCHOOL = np.array([age in range(5, 11) for age in PEOPLE])
SIZES = np.array(list(PEOPLE.values()))
CONTACTS = {
    "community": np.tile(SIZES / SIZES.sum(), (len(SIZES), 1)),
    "school": 1.5 * np.outer(AT_SCHOOL, AT_SCHOOL) / AT_SCHOOL.sum(),
}
HOLIDAYS = {"2020-04-04": 16, "2020-07-20": 46, "2020-12-20": 16}  # first day, and length


measles = ef.models.SEIR(S=60_000, E=100, I=100, R=939_800, beta=2.0, sigma=1 / 8, gamma=1 / 5)
measles = measles.stratify("age", PEOPLE, CONTACTS).replace(
    births=ef.Flow(None, "S.sel(age=0)", total=14_000 / ef.year),
    imports=ef.Flow("S", "E", rate=1e-6),
    **{
        f"{x}_dying": ef.Flow(f"{x}.sel(age='older')", None, rate=14 / 846 / ef.year)
        for x in "SEIR"
    },
)
calendar = {
    f"holiday {number}": ef.Intervention(
        ef.Scale(ef.contacts("school"), 0), start=first, duration=days, period=ef.year
    )
    for number, (first, days) in enumerate(HOLIDAYS.items(), start=1)
}
calendar["new school year"] = ef.Intervention(ef.Age("age"), start="2020-09-04", period=ef.year)


def run(years=20):
    return ef.simulate(measles, years * ef.year, calendar, start="2020-01-01")


if __name__ == "__main__":
    result = run()
    cases = result.by("age").flows["infection"]["2030":].sum()
    print(f"{cases[list(range(5, 11))].sum() / cases.sum():.0%} of cases are in schoolchildren.")
    Path("figures").mkdir(exist_ok=True)
    result.plot("infection").figure.savefig("figures/school_terms.png")
