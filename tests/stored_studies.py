"""Studies with delays, regional policies and inference, and what each of their objects can tell.

`python stored_studies.py FILE` pickles the objects beside those answers.
"""

import pickle
import sys
import warnings

import numpy as np
import pandas as pd

import epiframe as ef


class Regional(ef.models.SEIR):
    D = ef.Compartment(alive=False)
    Q = ef.Compartment()
    recovery = ef.Flow("I", {"R": 0.99, "D": 0.01}, rate="gamma", stages=2)
    tracing = ef.Flow("E", Q, rate=0.05)
    release = ef.Flow(Q, "R", after=4)
    fear = ef.Variable(0, change="0.002 * lag(onset, 3) - fear / 30", shared=True)

    @ef.expression
    def beta(self):
        return ef.interpolate({0: 0.9, 20: 4 * self.gamma}) * ef.exp(-self.fear)


def paused(solver):
    supply = ef.allocate(50, order=["south", "north"], uptake=0.5)
    model = Regional().stratify("region", {"north": 6000, "south": 4000}, np.eye(2) + 0.1)
    model = model.replace(I=20, jab=ef.Flow("S", "R", total=supply))
    rules = [
        ef.Intervention(ef.Scale("beta", 0.5), when="I > 15", each="region", name="local"),
        ef.Intervention(ef.Scale("tracing", "1 + t / 9", follow=True), when="active('local')"),
    ]
    simulator = ef.Simulator(model, rules, solver=solver, seed=1)
    simulator.run(5)
    simulator.apply(ef.Set("sigma", 0.3))
    simulator.run(9.5)
    return simulator


def decision():
    masks = ef.Intervention(ef.Scale("beta", 0.5), cost_per_day=10)
    outcomes = {"cost": ef.Spend(), "cases": ef.Total("infection", discount=0.03)}
    scenarios, vary = {"none": [], "masks": [masks]}, ef.sample(9, seed=1, beta=(0.3, 0.6))
    runs = ef.Experiment(ef.models.SIR(), scenarios, vary, outcomes=outcomes).run(60, "outcomes")
    return runs.decision("cost", "cases", [1, 5, 20])


def objects():
    cases = pd.Series([1, 3, 4, 9, 12, 10], range(2, 14, 2))
    ward, chain = ef.models.SIR(S=118, I=2, gamma=0.25), ef.ChainBinomial(1)
    timing, priors = {"period": 2, "label": "end"}, {"beta": (0.1, 1.5)}
    counts = {"cases": ef.Poisson("infection", reporting="0.9 - t / 100", **timing)}
    walking = ward.replace(beta=ef.RandomWalk(0.5, 0.2, every=5))
    sizes = {"cases": ef.LogNormal("infection", 0.4, **timing)}
    posterior = ef.infer(walking, cases, sizes, priors, samples=50, evaluations=6000)
    hidden = ef.infer(ward, cases, counts, priors, solver=chain, samples=20, evaluations=1500)
    scenarios = {"as now": [], "masks": [ef.Intervention(ef.Scale("beta", 0.5))]}
    peak = ef.Peak("I")
    assured = {"subject_to": peak <= 30, "vary": {"I": [1, 2, 3]}, "assurance": 0.6}
    return {
        "stiff": paused(ef.Stiff()),
        "patankar": paused(ef.Patankar(0.5)),
        "gillespie": paused(ef.Gillespie()),
        "class": Regional(),
        "decision": decision(),
        "optimum": ef.optimize(ward, 30, over=priors, maximize=ef.Final("beta"), **assured),
        "study": ef.step_size_study(ward, 20, [ef.Euler, ef.Stiff], [1, 0.5], tolerances=[1e-3]),
        "posterior": posterior,
        "hidden posterior": hidden,
        "forecast": posterior.forecast(4, scenarios, n=10),
        "hidden forecast": hidden.forecast(4, scenarios, n=10),
        "filter": ef.particle_filter(ward, cases, counts, 100, solver=chain, seed=1),
    }


def answers(x):
    """Ask an object for numbers, of which some need it to run again."""
    if isinstance(x, ef.Simulator):
        found = [x.fork().run(25).states]
    elif isinstance(x, ef.Model):
        found = [ef.simulate(x, 9).states]
    elif isinstance(x, ef.Decision):
        found = [x.net_benefit, x.acceptability, x.evpi]
    elif isinstance(x, ef.Optimum):
        found = [x.values, x.assurance, x.runs.outcomes]
    elif isinstance(x, ef.StepSizeStudy):
        found = [x.table["error"], x.longest_step(0.05)]
    elif isinstance(x, ef.Posterior):
        found = [x.samples.mean(), x.draws(3), x.forecast(2, n=5).runs.outcomes]
    elif isinstance(x, ef.Forecast):
        found = [x.runs.outcomes, x.runs.result("masks", 3).states, x.quantiles().shape]
    else:
        found = [x.log_likelihood, x.ess, x.quantiles()]
    return [np.ravel(np.asarray(one, float)).tolist() for one in found]


if __name__ == "__main__":
    import stored_studies  # so that the pickle names this module, and not __main__

    warnings.simplefilter("ignore")
    with open(sys.argv[1], "wb") as file:
        made = stored_studies.objects()
        pickle.dump({name: (x, answers(x)) for name, x in made.items()}, file, protocol=4)
