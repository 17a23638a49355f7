"""Carries a run over to a program that has more interventions."""

from collections.abc import Callable

import attrs
import numpy as np

from epiframe.engine.times import is_same_instant
from epiframe.errors import ModelError
from epiframe.lowering.activity import activity_targets
from epiframe.lowering.policies.rules import Policy
from epiframe.lowering.program import program_applying, program_for
from epiframe.simulation.driver import Checkpoint, Driver
from epiframe.simulation.history import History

_SPARE_EFFECTS = 32  # so that actions can be applied again in place


def extended(
    old: Driver, added: list[Policy], applied: frozenset[int], history: Callable[[], History]
) -> Driver:
    """Return a driver that goes on from another. If that is refused, the other is as it was."""
    scenario, saved = old.program.scenario, old.checkpoint()
    # What was applied lives on in its effects alone, or every apply would slow the next.
    done = {i for i, own in saved.progress.items() if own["is_active"] and not own["is_starting"]}
    is_applying = bool(added) and added[0].identity in applied
    everyone = (*scenario.policies, *added)
    # `active` needs the rule itself. A loop that applies is spared looking for new uses of it.
    asked = (
        old.program.targets
        if is_applying
        else activity_targets(attrs.evolve(scenario, policies=everyone))
    )
    kept = [
        policy
        for policy in scenario.policies
        if policy.identity not in done & applied or ("active", policy.name) in asked
    ]
    is_ownerless = np.isin(saved.effects["owner"], [p.identity for p in kept], invert=True)
    scenario = attrs.evolve(
        scenario,
        policies=(*kept, *added),
        earlier_targets=old.program.targets,
        lasting_effects=2 * int(is_ownerless.sum()) + _SPARE_EFFECTS * is_applying,
    )
    driver = Driver((program_applying if is_applying else program_for)(scenario), old.record_every)
    unkept = [k for k, n in driver.program.delay_columns.items() if saved.delay_columns.get(k) != n]
    if unkept and saved.course["cursor"] > 0:
        raise ModelError(
            f"This needs lag({', '.join(unkept[0])}), whose past the run has not kept. Give the "
            "intervention from the start, or name that lag in the model."
        )
    driver.row_days = old.row_days
    if driver.program.scope.recents and saved.daily is None and saved.course["cursor"] > 0:
        _count_days_afresh(saved, history())
    if saved.time == 0 or is_same_instant(saved.time + 1, saved.course["rt_after_due"]):
        saved.course["rt_after_due"] = 0.0  # what is added may yet change today's reading
    driver.restore(saved, old.log)
    return driver


def _count_days_afresh(saved: Checkpoint, history: History) -> None:
    """Work out from the rows what `recent` would have counted, had the run needed it."""
    saved.daily = history.counts_by_day().copy()
    # The open piece will be taken again, and counted then.
    saved.course["midnights"] = today = int(history.midnights_by(np.array(saved.time)))
    counted = history.passed().sum(axis=1) - saved.state[history.layout.cells :]
    saved.daily[today] = saved.daily[today:].sum(axis=0) - counted
