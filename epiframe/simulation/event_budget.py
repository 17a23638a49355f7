"""Foresees how many events a Gillespie run has ahead of it."""

from epiframe.lowering.program import program_for
from epiframe.lowering.scenario import Scenario
from epiframe.modeling.actions import Action
from epiframe.simulation.driver import Driver
from epiframe.simulation.solvers import Adaptive, scheme_of

_ROWS = 100


def jumps_to_come(stochastic: Driver, until: float) -> float:
    """Add up the flows of the same model's differential equations, from now to a day.

    Interventions that call the user's code are left out, as it must not be called twice.
    """
    scenario, layout = stochastic.program.scenario, stochastic.program.layout
    policies = [
        p for p in scenario.policies if all(isinstance(a, Action) for a in p.intervention.actions)
    ]
    absent = scenario.absent | {policy.name for policy in scenario.policies}
    scheme = scheme_of(Adaptive(1e-5))
    smooth = Scenario(
        scenario.definition, tuple(policies), {}, scheme, scenario.calendar, absent=absent
    )
    driver = Driver(program_for(smooth), until / _ROWS)
    driver.run.course.walk_key = stochastic.run.course.walk_key
    driver.make_room(until)
    driver.advance(until)
    count = driver.run.rows.reported
    passed = driver.table[layout.cells : layout.cells + layout.channels, :count]
    return float(passed[:, driver.times[:count] > stochastic.run.course.cursor].sum())
