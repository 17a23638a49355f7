"""How long a user waits: for a new process, for the engine, and for a new model."""

import tempfile
import time

import numpy as np
from timing import in_new_process, race, show
from workloads import LOCKDOWN, grouped

import epiframe as ef
from epiframe.engine.entry import engine

CAMPUS = (
    "import epiframe as ef; switch = ef.Intervention(ef.Set('kappa', 2), when='I >= 500');"
    "ef.simulate(ef.models.SIRF(), 30, interventions=[switch]).states"
)
PERTUSSIS = "import epiframe as ef; ef.simulate(ef.models.Pertussis(), 10_000).states"


def first_time(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def main():
    engine(for_heavy_work=True)
    with tempfile.TemporaryDirectory() as empty:
        programs = {
            "import pandas": lambda: in_new_process("import pandas"),
            "SIRF": lambda: in_new_process(CAMPUS),
            "Pertussis": lambda: in_new_process(PERTUSSIS),
            "SIRF, nothing cached": lambda: in_new_process(CAMPUS, EPIFRAME_CACHE_DIR=empty),
            "Pertussis, nothing cached": lambda: in_new_process(
                PERTUSSIS, EPIFRAME_CACHE_DIR=empty
            ),
        }
        times = race(*programs.values(), rounds=7)
        batch = "import epiframe as ef; ef.Experiment(ef.models.SIR()).run(100)"
        times.append(first_time(lambda: in_new_process(batch, EPIFRAME_CACHE_DIR=empty)))
    names = [*programs, "an experiment, compiling the engine"]
    show(
        "A new process",
        {"program": names, "seconds": times, "× pandas": np.divide(times, times[0])},
    )

    ef.simulate(ef.models.SIS(), 1)
    few, many = grouped(16), grouped(200)
    structures = {
        "SEIRS with a lockdown": lambda: ef.simulate(ef.models.SEIRS(), 0, [LOCKDOWN]),
        "SEIR in 16 groups": lambda: ef.simulate(few, 0),
        "SEIR in 200 groups": lambda: ef.simulate(many, 0),
        "SEIRS with another number": lambda: ef.simulate(ef.models.SEIRS(beta=0.4), 0, [LOCKDOWN]),
    }
    seconds = [first_time(work) for work in structures.values()]
    show(
        "Compiling and starting a new model",
        {"model": list(structures), "seconds": seconds},
    )


if __name__ == "__main__":
    main()
