"""Has a run take the path that a particle's ancestors took, by giving it their draws."""

from collections.abc import Callable, Sequence

import numpy as np

from epiframe.engine.entry import engine
from epiframe.engine.records import Status
from epiframe.errors import ModelError
from epiframe.lowering.scenario import Scenario
from epiframe.simulation.driver import Driver
from epiframe.simulation.options import engine_seed

PAST_CHANGED = (
    "These interventions change the past that the particle filter found. A step ends at each point "
    "of interpolate(), and with recent() or rt at every midnight. Give no points before the data "
    "end, and give the solver a dt that divides a day."
)
_ROUNDING = 1e-12
_SAME_PATH = 1e-4  # an adaptive solver takes other steps in a run that is paused elsewhere


def retrace(
    scenario: Scenario, driver: Driver, advance: Callable[[float], None], until: float
) -> None:
    """Pass each stage of a run's lineage that begins before a day. Then it has its own draws."""
    lineage, run = scenario.lineages[scenario.sample], driver.run
    for stage in range(run.course.stages_begun, len(lineage.days) + 1):
        if stage > 0:
            if lineage.days[stage - 1] >= until:
                return
            advance(float(lineage.days[stage - 1]))
            engine().cut_at_pause(run)
            if run.status == Status.RUNNING:
                advance(run.pause)
            if lineage.passed is not None and lineage.passed[0] == lineage.days[stage - 1]:
                _check_path(driver, *lineage.passed[1:])
        redraws = lineage.redraws_walks
        if stage < len(lineage.days):
            stream = (lineage.seed, stage, int(lineage.places[stage]))
        else:
            stream = (engine_seed(scenario.seed), scenario.sample, scenario.replicate)
            redraws &= not driver.program.reads_walks_at_instants
        engine().branch_run(run, *stream, redraws)
        run.course.stages_begun = stage + 1


def _check_path(driver: Driver, flows: Sequence[str], passed: float) -> None:
    layout = driver.program.layout
    by_block = driver.block["state"][layout.cells :][: layout.channels].reshape(-1, layout.groups)
    found = by_block[[block for name in flows for block in layout.counted[name]]].sum()
    if not np.isclose(found, passed, _ROUNDING if driver.program.is_stochastic else _SAME_PATH):
        raise ModelError(PAST_CHANGED)
