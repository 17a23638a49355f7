"""Foresees how many events a Gillespie run has ahead of it."""

from epiframe.engine.records import Status
from epiframe.lowering.program import Setup, program_for
from epiframe.modeling.actions import Action
from epiframe.simulation.driver import Driver
from epiframe.simulation.solvers import LSODA, Adaptive

_ROWS = 100


def jumps_to_come(stochastic: Driver, until: float) -> float:
    """Add up the flows of the same model's differential equations, from now to a day.

    Interventions that call the user's code are left out, as it must not be called twice.
    """
    setup, layout = stochastic.program.setup, stochastic.program.layout
    policies = [
        p for p in setup.policies if all(isinstance(a, Action) for a in p.intervention.actions)
    ]
    for solver in (Adaptive(1e-5), LSODA(1e-5)):
        smooth = Setup(setup.definition, tuple(policies), {}, solver._scheme, setup.calendar)
        driver = Driver(program_for(smooth), until / _ROWS)
        driver.make_room(until)
        if driver.advance(until) != Status.STALLED:
            break
    count = driver.run.rows.reported
    passed = driver.table[layout.cells : layout.cells + layout.channels, :count]
    return float(passed[:, driver.times[:count] > stochastic.run.course.cursor].sum())
