"""Which vaccination programme to fund against an endemic disease, and what research is worth.

The disease and the prices are made up. Costs and health are discounted at 3.5% over ten years.
"""

from pathlib import Path

from scipy import stats

import epiframe as ef

PRICES = range(0, 50_001, 500)  # of a quality-adjusted life year


class Endemic(ef.Model):
    S, I, R = ef.Compartment(50_000), ef.Compartment(500), ef.Compartment(49_500)
    beta, omega = ef.Parameter(0.29), ef.Parameter(0.5 / ef.year, doc="Loss of immunity")
    efficacy, loss = ef.Parameter(0.7), ef.Parameter(0.004, doc="QALYs lost to a case")
    uptake = ef.Parameter(0, doc="Doses a year for each susceptible")
    infection = ef.Infection(S, I, rate=beta)
    recovery = ef.Flow(I, R, rate=1 / 7)
    waning = ef.Flow(R, S, rate=omega)
    protection = ef.Flow(S, R, rate=efficacy * uptake / ef.year)


scenarios = {
    "no vaccination": [],
    "routine offer": ef.Intervention(ef.Set("uptake", 0.3), cost_once=1e6),
    "outreach": ef.Intervention(ef.Set("uptake", 0.8), cost_once=12e6),
}
doses, cases = ef.Integral("uptake / year * S", 0.035), ef.Total("infection", discount=0.035)
outcomes = {"cost": ef.Spend(0.035) + 60 * doses + 40 * cases, "QALY loss": Endemic.loss * cases}
beliefs = ef.sample(
    2000,
    seed=1,
    beta=stats.lognorm(0.08, scale=0.29),
    omega=stats.lognorm(0.2, scale=0.5 / 365.25),
    efficacy=stats.beta(14, 6),
    loss=stats.gamma(8, scale=0.004 / 8),
)


def decide(draws):
    runs = ef.Experiment(Endemic(), scenarios, draws, outcomes=outcomes).run(3652.5, "outcomes")
    return runs.decision(cost="cost", effect="QALY loss", prices=PRICES)


if __name__ == "__main__":
    decision = decide(beliefs)
    best, chance = decision.best[20_000], decision.acceptability.loc[20_000]
    print(f"At $20,000 a QALY, choose {best}: it is best in {chance[best]:.0%} of the draws.")
    print(f"Research could be worth up to ${decision.evpi[20_000]:,.0f}.")
    curves, value = decision.plot().figure.axes
    curves.set_title("Vaccinating a town of 100,000 against an endemic disease")
    value.set(
        xlabel="Willingness to pay for a QALY ($)", ylabel="Value of perfect\ninformation ($)"
    )
    Path("figures").mkdir(exist_ok=True)
    curves.figure.savefig("figures/value_of_information.png")
