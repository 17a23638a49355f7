"""Writes each model and policy that the examples run as SBML, and checks the file.

libSBML must find no error, and both libroadrunner and reading it back must give the original's
trajectory, to 1e-5 of each compartment's largest value. Give names to try only those examples.
"""

import contextlib
import io
import os
import runpy
import sys
import tempfile
import time
import warnings
from pathlib import Path

import matplotlib
import pandas as pd

import epiframe as ef
from epiframe.modeling.declared import changed
from epiframe.simulation.options import as_interventions

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / "tests"), str(ROOT / "examples")]
MOST_DAYS, MOST_OF_EACH = 730, 3


class EnoughError(Exception):
    """Ends an example before its long computations."""


def runs_in(example):
    """List the models, interventions and options of an example's first runs."""
    found, simulate = [], ef.simulate

    def note_run(model, until, interventions=(), **options):
        found.append((model, interventions, until, options))
        if len(found) == MOST_OF_EACH:
            raise EnoughError
        return simulate(model, until, interventions, **options)

    def note_study(model, given=None, *_, **options):
        scenarios = given.values() if isinstance(given, dict) else [options.get("interventions")]
        found.extend((model, scenario, 365, options) for scenario in scenarios)
        raise EnoughError

    stand_ins = dict.fromkeys(("Experiment", "optimize", "step_size_study"), note_study)
    originals = {name: getattr(ef, name) for name in [*stand_ins, "simulate"]}
    vars(ef).update(stand_ins, simulate=note_run)
    try:
        with contextlib.suppress(EnoughError), contextlib.redirect_stdout(io.StringIO()):
            runpy.run_path(str(example), run_name="__main__")
    finally:
        vars(ef).update(originals)
    return found


def by_day_number(intervention, start):
    if not isinstance(intervention.start, pd.Timestamp):
        return intervention
    return changed(intervention, start=float((intervention.start - pd.Timestamp(start)).days))


def main(names):
    from sbml_oracle import assert_carried_over

    matplotlib.use("agg")
    warnings.simplefilter("ignore", UserWarning)
    failures, sys.argv = 0, sys.argv[:1]
    for example in sorted((ROOT / "examples").glob("*.py")):
        for model, given, days, options in (
            runs_in(example) if example.stem in (names or [example.stem]) else ()
        ):
            interventions = [
                by_day_number(x, options.get("start")) for x in as_interventions(given)
            ]
            began, verdict = time.process_time(), "right"
            try:
                assert_carried_over(model, min(int(days), MOST_DAYS), interventions, tolerance=1e-5)
            except ef.ModelError as error:
                verdict = f"refused: {error}"
            except (AssertionError, RuntimeError) as error:
                failures, verdict = failures + 1, f"WRONG: {' '.join(str(error).split())[:300]}"
            print(f"{example.stem} ({time.process_time() - began:.1f} s): {verdict}", flush=True)
    return failures


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # for the examples' figures
        sys.exit(main(sys.argv[1:]))
