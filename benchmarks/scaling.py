"""How time and memory grow: with days, rows, events, flows, actions, runs and threads."""

import itertools
import tracemalloc

import numpy as np
from timing import in_new_process, race, show
from workloads import BETAS, LOCKDOWN

import epiframe as ef
from epiframe.engine.entry import engine

MODEL = ef.models.SEIRS()
MANY_RUNS = """
import re, time, numpy as np, epiframe as ef
experiment = ef.Experiment(ef.models.SEIR(), vary={{"beta": np.linspace(0.3, 0.8, {runs})}})
began = time.perf_counter()
experiment.run(365, keep="outcomes", workers=1).outcomes
kilobytes = re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]
print(time.perf_counter() - began, int(kilobytes) / 1000)
"""


def more_days(size):
    return ef.simulate(MODEL, 10_000 * size, interventions=[LOCKDOWN]).states


def more_rows(size):
    return ef.simulate(MODEL, 730, interventions=[LOCKDOWN], record_every=0.001 / size).states


def more_events(size):
    pulse = ef.Intervention(ef.Scale("beta", 0.5), period=0.1 / size, duration=0.05 / size)
    return ef.simulate(MODEL, 730, interventions=[pulse]).events


NEW = itertools.count()  # each model has a structure of its own, so that no cache helps


def more_flows(size):
    count = 100 * size + next(NEW) % 10
    parts = {f"X{k}": ef.Compartment(100) for k in range(count)}
    for k, step in itertools.product(range(count), range(1, 6)):
        parts[f"f{k}_{step}"] = ef.Flow(f"X{k}", f"X{(k + step) % count}", rate=0.01 * step)
    return ef.simulate(ef.Model(**parts), 10).states


def more_total_flows(size):
    count = 50 * size + next(NEW) % 10
    parts = {f"X{k}": ef.Compartment(100) for k in range(count + 1)}
    parts |= {f"f{k}": ef.Flow(f"X{k}", f"X{k + 1}", total=1) for k in range(count)}
    return ef.simulate(ef.Model(**parts), 10).states


def more_apply_calls(size):
    simulator = ef.Simulator(MODEL)
    for day in range(50 * size):
        simulator.step()
        simulator.apply(ef.Set("beta", 0.3 + day / 10_000))


def peak_bytes(work, size):
    tracemalloc.start()
    work(size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main():
    engine(for_heavy_work=True)
    rows = []
    for work in (more_days, more_rows, more_events):
        small, large = race(lambda w=work: w(1), lambda w=work: w(10), rounds=7)
        growth = {"× time": large / small, "× memory": peak_bytes(work, 10) / peak_bytes(work, 1)}
        rows.append({"ten times the": work.__name__.removeprefix("more_"), **growth})
    show("One run", rows)

    rows = []
    for work in (more_flows, more_total_flows, more_apply_calls):
        small, large = race(lambda w=work: w(1), lambda w=work: w(10), rounds=3)
        name = work.__name__.removeprefix("more_").replace("_", " ")
        rows.append({"ten times the": name, "seconds": large, "× time": large / small})
    show("Declaring, compiling and running", rows)

    sizes = [100_000, 1_000_000]
    seconds, megabytes = np.array(
        [in_new_process(MANY_RUNS.format(runs=n)).split() for n in sizes], float
    ).T
    show('Runs with keep="outcomes"', {"runs": sizes, "seconds": seconds, "MB in all": megabytes})

    experiment = ef.Experiment(MODEL, vary={"beta": BETAS}, interventions=[LOCKDOWN])
    times = race(*[lambda n=n: experiment.run(730, workers=n, progress=False) for n in (1, 2)])
    show(
        "W3 on threads",
        {"threads": [1, 2], "seconds": times, "speed-up": np.divide(times[0], times)},
    )


if __name__ == "__main__":
    main()
