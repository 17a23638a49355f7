"""Makes one of every kind of object that a public call returns, for the pickles in stored/.

Run as a script with a release on the path, it writes that release's pickles to the files named:
everything, and then the classes and functions that only cloudpickle can hold. It uses nothing that
the first release lacks.
"""

import pickle
import sys
import warnings

import cloudpickle
import pandas as pd

import epiframe as ef

DAYS, PAUSE = 16, 7.3


def seasonal(s):
    return 0.125 + 0.001 * s.t


def top_up(simulator):
    simulator.apply(ef.Move(None, "I", count=2))


class Ward(ef.models.SEIR):
    H = ef.Compartment(label="In hospital")
    admission = ef.Flow("I", H, rate=0.01)

    def __init__(self, note="none", **parts):
        super().__init__(**parts)
        self.note = note


class Lockdown(ef.Intervention):
    actions = (ef.Scale("beta", 0.7),)
    duration = 3

    def when(self, s):
        return s.I > 45


def model():
    series = pd.Series([0.5, 0.6], pd.to_datetime(["2021-03-01", "2021-03-06"]))
    plain = ef.models.SEIR(
        S=9960,
        I=40,
        beta=series,
        onset=ef.Flow("E", "I", rate="sigma", stages=2),
        doses=ef.Flow("S", "R", total=20),
        weekly="recent(onset, 7)",
    )
    layers = {"home": [[0.4, 0.3], [0.2, 0.4]], "work": [[0.2, 0.3], [0.2, 0.2]]}
    aged = plain.stratify("age", {"young": 4000, "old": 6000}, layers, [[0, 0.001], [0, 0]])
    return aged.replace(gamma={"old": 0.1})


def options(solver=None):
    rules = [
        ef.Intervention(ef.Scale(ef.contacts("work"), 0.5), when="weekly > 10", ramp=9, name="cut"),
        ef.Intervention(ef.Set("sigma", {"old": 0.3}), start=2, duration=8, cost_per_day=2),
        ef.Intervention(ef.Move("S", "R", fraction=0.1), start="2021-03-03", period=4, cost_once=1),
        ef.Intervention(ef.Stop(), start=15.5),
    ]
    outcomes = {
        "peak": ef.Peak("I") + ef.PeakTime("I.sel(age='old')"),
        "cost": ef.Integral("I", 0.03) + ef.Spend(0.03),
        "cases": ef.Total("infection") + ef.Final("R"),
        "policy": ef.DaysActive("cut") + ef.Activations("cut") + ef.Duration("I > 41"),
    }
    start = "2021-03-01 Europe/London"
    return {
        "interventions": rules,
        "outcomes": outcomes,
        "solver": solver,
        "start": start,
        "seed": 3,
    }


SOLVERS = {
    "adaptive": ef.Adaptive(1e-9, 1e-9),
    "lsoda": ef.LSODA(),
    "euler": ef.Euler(0.5, negatives="floor"),
    "heun": ef.Heun(0.5),
    "rk4": ef.RK4(0.5),
    "own": ef.RungeKutta([[0, 0], [2 / 3, 0]], [1 / 4, 3 / 4], [0, 2 / 3], 0.5),
    "gillespie": ef.Gillespie(),
    "chain": ef.ChainBinomial(0.5),
}


def paused(solver):
    simulator = ef.Simulator(model(), **options(solver))
    simulator.run(3)
    simulator.apply(ef.Scale("gamma.sel(age='young')", 1.1), name="applied")
    simulator.add(ef.Intervention(ef.Scale("doses", 2), start=9))
    simulator.run(PAUSE)
    return simulator


def with_own_code():
    rules = [Lockdown(), ef.Intervention(top_up, start=2, period=7)]
    simulator = ef.Simulator(Ward("mine", I=40, gamma=seasonal), rules, solver=ef.RK4(0.5))
    simulator.run(PAUSE)
    return simulator


def fitted():
    dates = pd.date_range("2021-03-01", periods=8, freq="2D")
    data = pd.DataFrame(
        {"n": [1, 0, 9, 5, 31, 28, 90, 75], "ill": [1, 2, 5, 11, 24, 50, 99, 190]}, dates
    )
    observe = {"n": ef.NegativeBinomial("infection", reporting="seen"), "ill": ef.Normal("I")}
    return ef.fit(ef.models.SIR(), data, observe, {"beta": (0.1, 2), "seen": (0.05, 1)})


def failure():
    try:
        ef.simulate(ef.models.SIR(recovery="0.1 - t / 50"), 9)
    except ef.SimulationError as error:
        return error


def everything():
    sir, peak = ef.models.SIR(), ef.Peak("I")
    experiment = ef.Experiment(
        model(),
        {"baseline": [], "more": [model().replace(doses=40)]},
        vary={"sigma": [0.2, -1], "gamma.sel(age='old')": [0.1, 0.2]},
        replicates=2,
        **options(SOLVERS["chain"]),
    )
    runs = experiment.run(DAYS, "all")
    result = ef.simulate(model(), DAYS, **options())
    return {
        "built-in models": [getattr(ef.models, name)() for name in ef.models.__all__],
        "model": model(),
        "equations": model().equations(),
        "parts": [*model().compartments.values(), *sir.parameters.values(), *sir.flows.values()],
        "expressions": [
            ef.where(sir.I > 1, -ef.t, ef.N),
            ef.cumulative("infection"),
            model().weekly,
        ],
        "options": options(),
        "solvers": SOLVERS,
        "classes and functions": [ef.Euler, ef.Model, ef.Flow, ef.ModelError, ef.exp, ef.simulate],
        "observations": [ef.Poisson("I"), ef.NegativeBinomial("I", 3), ef.Normal("a", label="end")],
        "fresh simulator": ef.Simulator(model(), **options(SOLVERS["gillespie"])),
        **{f"paused {name}": paused(solver) for name, solver in SOLVERS.items()},
        "own code": with_own_code(),
        "result": result,
        "result by age": result.by("age"),
        "experiment": experiment,
        "runs": runs,
        "runs by age": runs.by("age"),
        "fit": fitted(),
        "optimum": ef.optimize(sir, 30, over={"beta": (0.2, 1)}, minimize=peak, evaluations=200),
        "sensitivity": ef.sensitivity(sir, 30, peak, {"beta": (0.2, 1), "I": (1, 9)}, samples=64),
        "step sizes": ef.step_size_study(sir, 30, [ef.Euler, ef.RK4], [1, 0.5], outcomes=[peak]),
        "error": failure(),
    }


def from_a_notebook():
    class Mine(ef.models.SIR):
        D = ef.Compartment(alive=False)
        death = ef.Flow("I", D, rate=lambda s: 0.01 * s.gamma)
        cut = ef.Intervention(ef.Scale("beta", 0.5), when=lambda s: s.I > 20)

    return {"class": Mine, "result": ef.simulate(Mine(beta=0.6), DAYS)}


if __name__ == "__main__":
    import stored_cases  # so that the pickles name this module, and not __main__

    warnings.simplefilter("ignore")
    with open(sys.argv[1], "wb") as file:
        pickle.dump(stored_cases.everything(), file, protocol=4)
    with open(sys.argv[2], "wb") as file:
        cloudpickle.dump(stored_cases.from_a_notebook(), file, protocol=4)
