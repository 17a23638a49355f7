"""The simulator: the one thing in epiframe that changes."""

import copy
import math
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd

from epiframe.engine.entry import engine, note_uncompiled_work
from epiframe.engine.records import Status
from epiframe.engine.times import is_same_instant, tidy_days
from epiframe.errors import ModelError, SimulationError, StepSizeWarning, warn
from epiframe.hints import Date, FloatSeries, Length, Moment, Whole
from epiframe.lowering.policies.rules import Policy, policies_of
from epiframe.lowering.program import Program, program_for
from epiframe.lowering.scenario import Scenario
from epiframe.model import Model
from epiframe.modeling.actions import ActionLike
from epiframe.modeling.declared import changed
from epiframe.modeling.expressions.trees import is_number
from epiframe.modeling.interventions import Intervention
from epiframe.pickling import stored
from epiframe.simulation import failures
from epiframe.simulation.driver import Driver
from epiframe.simulation.event_budget import jumps_to_come
from epiframe.simulation.extending import extended
from epiframe.simulation.history import History
from epiframe.simulation.options import (
    Interventions,
    Outcomes,
    SimulateOptions,
    as_interventions,
    engine_seed,
    name_for,
    scenario_of,
    warn_if_undated,
)
from epiframe.simulation.preparing import prepared
from epiframe.simulation.reapplying import numbers_if_alike, reapply
from epiframe.simulation.result import Result, history_of
from epiframe.simulation.retracing import retrace
from epiframe.simulation.solvers import Solver
from epiframe.simulation.tables import Breakdown

_MOST_JUMPS = 1e9


@stored("simulator")
class Simulator:
    """Advances a model step by step, and fires its interventions.

    Parameters
    ----------
    model : Model
    interventions : list of Intervention
        They follow those that are parts of the model.
    solver : solver, optional
        `Adaptive` by default.
    start : date, optional
        The date of day 0, with or without a time zone. 2020-01-01 by default.
    record_every : float or timedelta
        Days between rows. It never changes the trajectory.
    outcomes : dict, optional
        Outcomes to measure, by name.
    seed : int, optional
        For a stochastic solver or a `RandomWalk`. By default one is drawn: see ``result.seed``.

    Examples
    --------
    >>> import epiframe as ef
    >>> simulator = ef.Simulator(ef.models.SIR())
    >>> while simulator.state["I"] < 100:
    ...     state = simulator.step()
    >>> simulator.time
    12.0
    """

    # The ambiguities that it has warned of, or None to keep quiet.
    _said: frozenset[str] | None = frozenset()

    def __init__(  # noqa: PLR0913
        self,
        model: Model,
        interventions: "Interventions | None" = (),
        *,
        solver: Solver | None = None,
        start: "Date | None" = None,
        record_every: "Length" = 1,
        outcomes: "Outcomes | None" = None,
        seed: Whole | None = None,
    ) -> None:
        self._begin(scenario_of(model, interventions, solver, start, record_every, outcomes, seed))
        self._say(self._driver.program.ambiguities)

    def _say(self, ambiguities: list[str]) -> None:
        for message in ambiguities if self._said is not None else ():
            if message not in (said := self._said or frozenset()):
                self._said = said | {message}
                warn(message)

    def _begin(self, scenario: Scenario, program: Program | None = None) -> None:
        self._scenario = scenario
        self._driver = driver = Driver.of(program or program_for(scenario), scenario.record_every)
        if scenario.row_days is not None:
            driver.record_only(scenario.row_days)
        self._known = driver.program.known
        self._applied: frozenset[int] = frozenset()
        self._has_warned = self._has_begun = self._is_in_action = False
        note_uncompiled_work(runs=1)
        if scenario.is_random:
            engine().seed_run(
                driver.run, engine_seed(scenario.seed), scenario.sample, scenario.replicate
            )

    @property
    def model(self) -> Model:
        """The model that is being run."""
        return cast(Model, self._scenario.model)

    @property
    def time(self) -> float:
        """The day number reached."""
        return float(tidy_days(np.array(self._driver.run.course.cursor)))

    @property
    def date(self) -> pd.Timestamp:
        """The date reached."""
        return self._scenario.calendar.dates([self.time])[0]

    @property
    def state(self) -> FloatSeries:
        """The people in each compartment now."""
        driver = self._begun()
        layout, breakdown = driver.program.layout, Breakdown(self._scenario.definition.strata)
        cells = driver.table[: layout.cells, driver.run.rows.reported - 1, None]
        people = breakdown.gather(cells.copy(), layout.stages)[:, 0]
        return pd.Series(people, breakdown.columns(list(layout.stages), ""), copy=False)

    @property
    def parameters(self) -> FloatSeries:
        """The values in force now."""
        driver = self._begun()
        values = driver.values(driver.run.course.cursor, driver.block["instant"])
        names = list(self._scenario.definition.parameters)
        return pd.Series(
            [values(driver.program.scope.named(n)).item() for n in names], names, float
        )

    @property
    def active(self) -> tuple[str, ...]:
        """The names of the interventions that are active now, in any group, as declared."""
        driver = self._begun()
        policies = enumerate(driver.program.scenario.policies)
        running = {policy.identity for k, policy in policies if driver.run.progress[k].is_active}
        retired = self._applied - {policy.identity for policy in driver.program.scenario.policies}
        return tuple(dict.fromkeys(self._known[k].name for k in sorted(running | retired)))

    @property
    def result(self) -> Result:
        """The history so far: after steps, a failure or Ctrl-C too."""
        driver = self._begun()
        program, run, count = driver.program, driver.run, driver.run.rows.reported
        return Result(
            History(
                program.scenario,
                program.targets,
                self._known,
                driver.table,
                driver.times,
                count,
                driver.table[:, count - 1].copy(),
                run.course.cursor,
                driver.log.events,
                driver.block["outcomes"].copy(),
                driver.daily,
                self._scenario.seed,
                (self._scenario.sample, self._scenario.replicate),
                delay_columns=program.delay_columns,
            )
        )

    def step(self) -> FloatSeries:
        """Go on to the next row, and return the state there.

        Examples
        --------
        >>> import epiframe as ef
        >>> simulator = ef.Simulator(ef.models.SIR())
        >>> round(float(simulator.step()["I"]), 2), simulator.time
        (1.49, 1.0)
        """
        self._refuse_inside_action("step")
        driver, every = self._begun(), self._scenario.record_every
        if driver.run.course.is_stopped:
            message = f"The run was ended by Stop on day {self.time:g}. Use reset() to start again."
            raise SimulationError(message, self.result)
        driver.make_room((driver.run.rows.count + 1) * every)
        self._advance(float(driver.times[driver.run.rows.count]))
        return self.state

    def run(self, until: "Moment") -> Result:
        """Go on up to a day number or a date, and return the whole history.

        Examples
        --------
        >>> import epiframe as ef
        >>> simulator = ef.Simulator(ef.models.SIR())
        >>> len(simulator.run(10).states), len(simulator.run(20).states)
        (11, 21)
        """
        self._refuse_inside_action("run")
        day = self._scenario.calendar.end_of_run(until)
        now = self._driver.run.course.cursor
        if day < now and not is_same_instant(day, now):
            raise ModelError(
                f"The end of the run, day {day:g}, is before day {now:g} ({self.date}), where the "
                "simulator is. run() takes the day to go up to, counted from the start."
            )
        self._advance(max(day, now))
        return self.result

    def fork(self) -> "Simulator":
        """Return an independent copy that goes on from here, with the same random stream.

        Examples
        --------
        >>> import epiframe as ef
        >>> simulator = ef.Simulator(ef.models.SIR())
        >>> result = simulator.fork().run(10)
        >>> simulator.time
        0.0
        """
        return copy.copy(self)

    def add(self, *interventions: "Interventions") -> None:
        """Add interventions, which can be triggered from now on.

        Examples
        --------
        >>> import epiframe as ef
        >>> simulator = ef.Simulator(ef.models.SIR())
        >>> simulator.add(ef.Intervention(ef.Scale("beta", 0.5), name="masks", start=5))
        >>> result = simulator.run(10)
        >>> simulator.active
        ('masks',)
        """
        given = [x for item in interventions for x in as_interventions(item)]
        self._extend(given, is_applied=False)

    def apply(self, *actions: "ActionLike", name: str | None = None) -> None:
        """Take actions now and for good. They are logged as the start of an intervention.

        Examples
        --------
        >>> import epiframe as ef
        >>> simulator = ef.Simulator(ef.models.SIR())
        >>> simulator.apply(ef.Move("S", "R", count=500))
        >>> round(simulator.state["R"])
        500
        """
        if any(isinstance(action, Intervention) for action in actions):
            raise ModelError("apply() takes actions. To give the run an intervention, use add().")
        if not self._reapply(actions, name):
            self._extend([Intervention(*actions, name=name)], is_applied=True)

    def _reapply(self, actions: tuple["ActionLike", ...], name: str | None) -> bool:
        driver, now = self._driver, self._driver.run.course.cursor
        numbers = numbers_if_alike(driver.program, actions)
        if numbers is None or not (name is None or (isinstance(name, str) and name)):
            return False
        last = driver.program.scenario.policies[-1].intervention
        intervention = changed(last, actions=actions, name=name)
        name = name_for(intervention, self._scenario.definition, self._names)
        if not reapply(driver, Policy(len(self._known), name, intervention, now), numbers):
            return False
        self._applied |= {len(self._known)}
        self._known += driver.program.known[-1:]
        self._names[name] = None
        self._advance(now)
        return True

    def reset(self) -> None:
        """Go back to day 0, as first made: with the same seed, and nothing added or applied.

        Examples
        --------
        >>> import epiframe as ef
        >>> simulator = ef.Simulator(ef.models.SIR())
        >>> result = simulator.run(10)
        >>> simulator.reset()
        >>> simulator.time
        0.0
        """
        self._refuse_inside_action("reset")
        self._begin(self._scenario)

    def _refuse_inside_action(self, method: str) -> None:
        if self._is_in_action:
            raise ModelError(
                f"An action cannot call {method}() on the simulator that is calling it. It can "
                "read it, apply(), add(), or run a fork()."
            )

    def _begun(self) -> Driver:
        """Let day 0 happen, if it has not yet."""
        if not self._has_begun:
            self._advance(self._driver.run.course.cursor)
        return self._driver

    def _advance(self, until: float) -> None:
        if self._scenario.lineages:
            retrace(self._scenario, self._driver, self._advance_freely, until)
        self._advance_freely(until)

    def _advance_freely(self, until: float) -> None:
        while True:
            driver = self._driver  # an action may have replaced it
            driver.make_room(until)
            self._has_begun = True
            status = driver.advance(until)
            if status == Status.PAUSED:
                break
            if status == Status.NEEDS_CALL:
                self._call_action()
            elif status == Status.NEEDS_FORECAST:
                self._check_jumps_to_come(until)
            else:
                raise SimulationError(failures.explain(driver), self.result)
        if driver.run.course.overdraw.has_happened and not self._has_warned:
            self._has_warned = True
            message = failures.describe_overdraw(driver.program, driver.run.course.overdraw)
            warn(message, StepSizeWarning)
        self._say(failures.ambiguities_met(driver))

    def _call_action(self) -> None:
        program, run = self._driver.program, self._driver.run
        index = run.plan.rules[run.culprit].first_action + run.progress[run.culprit].next_action - 1
        was_in_action, self._is_in_action = self._is_in_action, True
        try:
            program.policies.actions.callables[index](self)
        finally:
            self._is_in_action = was_in_action

    def _check_jumps_to_come(self, until: float) -> None:
        """Stop a Gillespie run that the differential equations say will take billions of events."""
        course = self._driver.run.course
        course.jump_limit *= 4
        expected = max(jumps_to_come(self._driver, until), course.jumps)
        if expected > _MOST_JUMPS:
            raise SimulationError(
                f"Gillespie has taken {course.jumps:,} events to reach day {course.cursor:.6g}, "
                f"and would take about {expected / 1e9:.2g} billion to reach day {until:g}. "
                "Use ef.ChainBinomial(dt), whose work does not grow with people.",
                self.result,
            )

    def _extend(self, interventions: list[Intervention], *, is_applied: bool) -> None:
        """Carry the run over to a program with more interventions. A refusal changes nothing."""
        now, names = self._driver.run.course.cursor, dict.fromkeys(k.name for k in self._known)
        added, strata = list[Policy](), self._scenario.definition.strata
        for intervention in interventions:
            name = name_for(intervention, self._scenario.definition, names)
            added += policies_of(intervention, name, len(self._known) + len(added), strata, now)
            names[name] = None
        applied = self._applied | {policy.identity for policy in added if is_applied}
        self._driver = extended(self._driver, added, applied, lambda: history_of(self.result))
        known = self._driver.program.known
        self._known = (*self._known, *known[len(known) - len(added) :])
        self._applied, self._names = applied, names
        self._say(self._driver.program.ambiguities)
        if self._has_begun or is_applied or now > 0:
            self._advance(now)

    def __getstate__(self) -> dict[str, object]:
        saved = self._driver.checkpoint()
        saved.table = saved.table[:, : saved.rows + 1].copy()
        saved.daily = None if saved.daily is None else saved.daily.copy()
        private = ("_driver", "_is_in_action", "_names")
        state = {name: value for name, value in self.__dict__.items() if name not in private}
        return state | {"current": self._driver.program.scenario, "checkpoint": saved}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._driver = Driver(program_for(state.pop("current")), state["_scenario"].record_every)
        self._driver.restore(state.pop("checkpoint"))
        self.__dict__.update(state, _is_in_action=False, _has_begun=False)

    def __repr__(self) -> str:
        return f"<Simulator of {self._scenario.definition.title} on day {self.time:g}>"


def start_from(scenario: Scenario, *, warns: bool = True) -> Simulator:
    """Make a simulator of a scenario."""
    simulator = Simulator.__new__(Simulator)
    simulator._begin(scenario)
    simulator._has_warned, simulator._said = not warns, frozenset() if warns else None
    return simulator


def work_done(simulator: Simulator) -> tuple[int, str | None, list[str]]:
    """Return a run's evaluations of its rates, how it overdrew, and the ambiguities that it met."""
    driver, course = simulator._driver, simulator._driver.run.course
    overdraw = course.overdraw.has_happened and failures.describe_overdraw(
        driver.program, course.overdraw
    )
    return course.evaluations, overdraw or None, failures.ambiguities_met(driver)


def simulate(
    model: Model,
    until: "Moment",
    interventions: "Interventions | None" = (),
    **simulator_options: Unpack[SimulateOptions],
) -> Result:
    """Run a model up to a day number or a date.

    Parameters
    ----------
    model : Model
    until : number or date
    interventions : list of Intervention
    **simulator_options
        As for `Simulator`: solver, start, record_every, outcomes and seed.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), "2024-03-01", start="2024-01-01")
    >>> result.states.shape
    (61, 3)
    """
    scenario, program = prepared(model, interventions, simulator_options)
    simulator = Simulator.__new__(Simulator)
    simulator._begin(scenario, program)
    simulator._say(program.ambiguities)
    result, course = simulator.run(until), simulator._driver.run.course
    if scenario.policies and is_number(until):
        warn_if_undated([scenario], math.inf if course.is_stopped else course.cursor)
    simulator._driver.hand_back()
    return result
