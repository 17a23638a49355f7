"""Holds a written file to libSBML's checks, to libroadrunner, and to reading it back."""

import numpy as np
import pytest

import epiframe as ef
from epiframe.storage import sbml

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")

ACCURATE = ef.Adaptive(1e-11)


def errors_in(data):
    document = libsbml.readSBMLFromString(data.decode())
    # Units only ever give warnings, and take longest.
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    found = [document.getError(place) for place in range(document.getNumErrors())]
    return [x.getMessage() for x in found if x.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]


def by_roadrunner(data, days, names, step=1.0):
    oracle = roadrunner.RoadRunner(data.decode())
    oracle.integrator.relative_tolerance, oracle.integrator.absolute_tolerance = 1e-11, 1e-12
    oracle.integrator.maximum_num_steps = 10**6
    return np.array(oracle.simulate(0, days, round(days / step) + 1, list(names)))


def assert_close(found, expected, names, tolerance):
    """Compare each column to a share of its largest value."""
    for name, one, other in zip(names, found.T, expected.T, strict=True):
        leeway = tolerance * np.abs(other).max() + 1e-9
        np.testing.assert_allclose(one, other, rtol=0, atol=leeway, err_msg=name)


def assert_carried_over(model, days, interventions=(), *, also=(), tolerance=1e-6, step=1.0):
    data = sbml.write(model, interventions)
    assert errors_in(data) == []
    result = ef.simulate(model, days, interventions, solver=ACCURATE, record_every=step)
    names = [*result.states, *result.variables, *also]
    ours = result[names].to_numpy(float)
    assert_close(by_roadrunner(data, days, names, step), ours, names, tolerance)
    again = ef.simulate(sbml.read(data, "own.xml"), days, solver=ACCURATE, record_every=step)
    assert_close(again[names].to_numpy(float), ours, names, tolerance)
    return data


def assert_read_right(data, days=5, step=0.25):
    """Hold every id of a file to libroadrunner, and return the model."""
    document = libsbml.readSBMLFromString(data.decode())
    own, model = document.getModel(), sbml.read(data, "made_up.xml")
    others = [*own.getListOfParameters(), *own.getListOfCompartments(), *own.getListOfReactions()]
    selections = {x.getId(): x.getId() for x in others}
    for x in own.getListOfSpecies():
        selections[x.getId()] = x.getId() if x.getHasOnlySubstanceUnits() else f"[{x.getId()}]"
    expected = by_roadrunner(data, days, selections.values(), step)
    result = ef.simulate(model, days, record_every=step)
    assert_close(result[list(selections)].to_numpy(float), expected, selections, 1e-5)
    return model
