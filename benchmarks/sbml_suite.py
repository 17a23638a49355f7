"""Checks the SBML reader on published files: `python benchmarks/sbml_suite.py PATH`.

PATH is a folder or a tar archive. A model with `-settings.txt` and `-results.csv` beside it is a
case of the SBML test suite, and is held to those results within the case's own tolerance. Any other
is compared with libroadrunner over 200 days, to 1e-5 of each quantity's largest value.
"""

import collections
import io
import re
import sys
import tarfile
import time
import warnings
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd

import epiframe as ef
from epiframe.storage import sbml
from epiframe.storage.sbml.reading.system import Names

DAYS, TOLERANCE = 200, 1e-5


def files_in(path):
    if path.is_dir():
        return {str(x): x.read_bytes() for x in sorted(path.rglob("*")) if x.is_file()}
    if not tarfile.is_tarfile(path):
        return {str(path): path.read_bytes()}
    with tarfile.open(path) as archive:
        return {x.name: archive.extractfile(x).read() for x in archive if x.isfile()}


def column(result, id_):
    return result[Names([]).for_id(id_)].to_numpy(float)


def against_suite(model, data, settings, results):
    lines = [line.split(":", 1) for line in settings.decode().splitlines() if ":" in line]
    given = {key: value.strip() for key, value in lines}
    expected = pd.read_csv(io.BytesIO(results), skipinitialspace=True, keep_default_na=False)
    step = float(given["duration"]) / int(given["steps"])
    result = ef.simulate(model, float(given["start"]) + float(given["duration"]), record_every=step)
    document = libsbml.readSBMLFromString(data.decode())
    amounts = re.findall(r"\w+", given["amount"])
    for place, id_ in enumerate(re.findall(r"\w+", given["variables"]), start=1):
        found = column(result, id_)
        if species := document.getModel().getSpecies(id_):
            room = document.getModel().getCompartment(species.getCompartment())
            is_point = room.getSpatialDimensionsAsDouble() == 0
            is_amount = species.getHasOnlySubstanceUnits() or is_point
            if is_amount != (id_ in amounts) and not is_point:
                found = found * column(result, room.getId()) ** (-1 if is_amount else 1)
        wanted = expected.iloc[:, place].astype(float).to_numpy()
        tolerances = float(given["relative"]), float(given["absolute"])
        is_close = np.isclose(found[-len(wanted) :], wanted, *tolerances, equal_nan=True)
        if not is_close.all():
            row = int(np.argmin(is_close))
            return f"{id_} is {found[row]:.8g} in row {row}, not {wanted[row]:.8g}"
    return None


def against_roadrunner(model, data):
    import roadrunner

    oracle = roadrunner.RoadRunner(data.decode())
    oracle.integrator.relative_tolerance, oracle.integrator.absolute_tolerance = 1e-11, 1e-18
    oracle.integrator.maximum_num_steps = 10**6
    document = libsbml.readSBMLFromString(data.decode())
    own = document.getModel()
    others = [*own.getListOfParameters(), *own.getListOfReactions(), *own.getListOfCompartments()]
    selections = {x.getId(): x.getId() for x in others} | {
        x.getId(): x.getId() if x.getHasOnlySubstanceUnits() else f"[{x.getId()}]"
        for x in own.getListOfSpecies()
    }
    table = oracle.simulate(0, DAYS, DAYS + 1, list(selections.values()))
    result = ef.simulate(model, DAYS)
    for id_, wanted in zip(selections, np.transpose(table), strict=True):
        found, size = column(result, id_), np.abs(wanted[np.isfinite(wanted)]).max(initial=0)
        is_close = np.isclose(found, wanted, 0, TOLERANCE * size, equal_nan=True)
        if not is_close.all():
            row = int(np.argmin(is_close))
            return f"{id_} is {found[row]:.8g} on day {row}, not {wanted[row]:.8g}"
    return None


def verdict(name, files):
    stem = re.sub(r"(-sbml-l\dv\d)?\.(xml|sbml)$", "", name)
    case = [files.get(stem + ending) for ending in ("-settings.txt", "-results.csv")]
    kind = "test suite" if all(case) else "libroadrunner"
    try:
        model = sbml.read(files[name], Path(name).name)
    except ef.ModelError as error:
        return kind, "refused", str(error).partition(": ")[2]
    try:
        if all(case):
            problem = against_suite(model, files[name], *case)
        else:
            problem = against_roadrunner(model, files[name])
    except (ef.ModelError, ef.SimulationError, ef.ModelWarning) as error:
        problem = f"{type(error).__name__}: {error}"
    return kind, "wrong" if problem else "right", problem


def main(path):
    warnings.simplefilter("error", ef.ModelWarning)
    files, counts, began = files_in(Path(path)), collections.Counter(), time.process_time()
    for name in sorted(x for x in files if x.endswith((".xml", ".sbml")) and "sedml" not in x):
        kind, outcome, reason = verdict(name, files)
        counts[kind, outcome] += 1
        if reason:
            print(f"{Path(name).name} {outcome}: {reason}")
    for (kind, outcome), count in sorted(counts.items()):
        print(f"Against {kind}: {count} {outcome}")
    print(f"{time.process_time() - began:.0f} s of CPU")
    return any(outcome == "wrong" for _, outcome in counts)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
