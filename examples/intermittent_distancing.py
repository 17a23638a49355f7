"""Distancing that goes on and off to protect critical care, after Kissler et al. (2020).

Kissler, Tedijanto, Goldstein, Grad and Lipsitch, Science 368, 860-868. People are per 10,000.
"""

import math
from pathlib import Path

import epiframe as ef

CAPACITY = 0.89  # critical care beds


class Covid(ef.Model):
    S, E = ef.Compartment(9999.9), ef.Compartment(0.1)
    mild, severe, critical = ef.Compartment(), ef.Compartment(), ef.Compartment()
    ward, before_care = ef.Compartment(), ef.Compartment()
    C, R = ef.Compartment(label="In critical care"), ef.Compartment()
    winter_r0, summer_fall = ef.Parameter(2.0), ef.Parameter(0.3)
    gamma = ef.Parameter(1 / 5)

    @ef.expression
    def beta(self):
        season = (1 - ef.cos(2 * math.pi * (ef.t + 3.8 * ef.week) / ef.year)) / 2
        return self.gamma * self.winter_r0 * (1 - self.summer_fall * season)

    infection = ef.Infection(S, E, rate="beta", by=mild + severe + critical)
    onset = ef.Flow(E, {mild: 0.956, severe: 0.0308, critical: 0.0132}, rate=1 / 4.6)
    recovery = ef.Flow(mild, R, rate=gamma)
    admission = ef.Flow(severe, ward, rate=gamma)
    discharge = ef.Flow(ward, R, rate=1 / 8)
    worsening = ef.Flow(critical, before_care, rate=gamma)
    transfer = ef.Flow(before_care, C, rate=1 / 6)
    release = ef.Flow(C, R, rate=1 / 10)
    ill = mild + severe + critical
    distancing = ef.Intervention(
        ef.Scale("infection", 0.4), when=ill > 35, until=ill < 5, repeat=True
    )


def run():
    outcomes = {"peak": ef.Peak("C"), "days": ef.DaysActive("distancing")}
    return ef.simulate(Covid(), 1826, start="2020-01-01", outcomes=outcomes)


if __name__ == "__main__":
    result = run()
    peak, days = result.outcomes
    print(f"Distancing on {days:.0f} of 1,826 days. Critical care peaks at {peak:.2f}", end=" ")
    print(f"for each 10,000 people, against {CAPACITY} beds.")
    Path("figures").mkdir(exist_ok=True)
    result.plot("ill", "C").figure.savefig("figures/intermittent_distancing.png")
