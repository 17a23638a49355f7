"""Everything the engine knows, as records.

A run's `state` holds its *cells* (one for each compartment, stage and group), and after them, if
flows are tracked, the running total of each *channel* (one for each flow, stage and group). Every
other number that a model's routines read is a *slot*.
"""

from enum import IntEnum

from epiframe.engine.memory import Array, Record, record

OUTSIDE = -1
SAME_INSTANT = 1e-12  # times this close, relative to their size or to a day, are one instant
ZIGGURAT_LAYERS = 256
MAX_BENDS = 6
FIRST_BEND = 2  # among a stepper's curves


class Family(IntEnum):
    """The ways of stepping."""

    ADAPTIVE = 0
    FIXED = 1
    FOREIGN = 2  # the caller takes each step
    GILLESPIE = 3
    CHAIN_BINOMIAL = 4


class Negatives(IntEnum):
    """What a fixed step does about an overdrawn cell."""

    LIMIT = 0
    FLOOR = 1
    RAISE = 2


class Status(IntEnum):
    """Why the engine handed control back. From BAD_RATE on, the run has failed."""

    RUNNING = 0
    PAUSED = 1
    OUT_OF_BUDGET = 2
    NEEDS_ROOM = 3  # in the event log
    NEEDS_STEP = 4
    NEEDS_CALL = 5
    NEEDS_FORECAST = 6  # of how many jumps are still to come
    BAD_RATE = 7
    BAD_NUMBER = 8  # in an intervention
    STALLED = 9
    OVERDRAWN = 10
    ENDLESS_INTERVENTION = 11
    ENDLESS_SWITCH = 12
    FUNCTION_RAISED = 13


class Act(IntEnum):
    """The kinds of action."""

    SET = 0
    SCALE = 1
    MOVE_FRACTION = 2
    MOVE_COUNT = 3
    ADD = 4
    ADD_MOVED = 5  # places those whom the action before took out
    FILL = 6
    STOP = 7
    CALL = 8


class Gauge(IntEnum):
    """The kinds of measure."""

    PEAK = 0
    INTEGRAL = 1
    SUM_OF_STEPS = 2
    DURATION = 3
    SPEND = 4
    DAYS_ACTIVE = 5
    ACTIVATIONS = 6


class PieceIs(IntEnum):
    """How far a piece has got."""

    CLOSED = 0
    PROPOSED = 1
    OPEN = 2


# What a model and its interventions are lowered to. None of this changes during a run.


@record
class Reading(Record):
    """A number: what `routine` returns if there is one, and otherwise what `slot` holds."""

    slot: int
    routine: int


@record
class Probe(Record):
    """An expression that is followed through time.

    `scalar` gives its value at one instant. `wide` works on a pack of instants: it gives the
    value, or for a condition, the gap between the sides of each comparison, and after those the
    size of the sides.
    """

    scalar: int
    wide: int
    gaps: int
    first_input: int  # the parts of the state that it reads, in `Plan.inputs`
    last_input: int
    cell: int  # if all it does is compare this cell with the slot `threshold`; otherwise -1
    threshold: int
    uses_time: bool
    span: float  # the longest time that one pack of samples is trusted to cover


@record
class Channel(Record):
    """One way out of a cell. Its people are shared among its routes, or leave if it has none."""

    source: int
    only_target: int  # a short cut: OUTSIDE unless it has exactly one route
    first_route: int
    last_route: int
    is_total: bool


@record
class Route(Record):
    """Where a share of a channel's people go."""

    target: int
    share: float


@record
class Rule(Record):
    """An intervention. A probe without a routine is a condition that was not given."""

    identity: int
    when: Probe
    until: Probe
    repeats: bool
    start: Reading
    end: Reading
    duration: Reading
    min_duration: Reading
    delay: Reading
    ramp: Reading
    max_times: Reading
    cooldown: Reading
    period: Reading
    review_every: Reading
    cost_per_day: Reading
    cost_once: Reading
    first_action: int
    last_action: int


@record
class Action(Record):
    """One thing that a rule does, to each of its entries."""

    kind: int
    amount: Reading
    first_entry: int
    last_entry: int


@record
class Entry(Record):
    """What an action touches: two cells or, for SET and SCALE, a control as the `target`."""

    source: int
    target: int
    share: float


@record
class Control(Record):
    """A value that interventions change: it is ``base * factor + offset``.

    Ramps make the factor and offset polynomials in the time since `Run.controlled_at`. Their
    coefficients are slots `stride` apart, from the constant term up.
    """

    factor: int
    offset: int
    stride: int
    degree: int


@record
class Change(Record):
    """One step of a time series."""

    time: float
    slot: int
    value: float


@record
class Window(Record):
    """Slots that hold who passed along some channels in the last whole days."""

    days: Reading
    first_channel: int
    count: int
    slot: int


@record
class Measure(Record):
    """Something accumulated for an outcome. It is reported in `slot`, and its time in the next."""

    kind: int
    value: Probe
    breaks: Probe  # where the value jumps or has a corner; for DURATION, the condition
    discount: Reading
    subject: int  # for PEAK, the cell if the value is just that; or a rule's identity; or -1
    slot: int


@record
class Plan(Record):
    """A lowered model."""

    cells: int
    channel_count: int
    tracked: int  # the length of the state
    slot_count: int
    channels: Array[Channel]
    routes: Array[Route]
    drainable: Array[int]  # by cell: 1 if it has a total flow out
    inputs: Array[int]
    rates: int  # for jumps: the routine that gives the rate of each channel, and their sum
    total_rate: Probe
    guard: Probe  # holds if a rate is negative or not finite
    switch_moved: Probe  # holds if a condition inside a rate differs from its slot
    switches: int  # the routine that gives those conditions, for the slots from `switch_slot`
    switch_slot: int
    per_head: int  # the routine that gives 1 / N, if that changes only at instants
    per_head_slot: int
    rule_count: int
    activity_slot: int  # from it, a slot for each rule: 1 while it is active
    rules: Array[Rule]
    actions: Array[Action]
    entries: Array[Entry]
    control_count: int
    controls: Array[Control]
    control_time_slot: int
    change_count: int
    changes: Array[Change]
    window_count: int
    windows: Array[Window]
    first_midnight: float
    measure_count: int
    measures: Array[Measure]
    peak_of: Array[int]  # by cell: the measure of its peak, or -1
    only_peaks_of_cells: bool  # no other measure needs to see each piece
    outcomes: int  # the routine that combines the measures
    longest_step: float
    nodes: Array[float]  # where in [0, 1] an interval is sampled
    to_bernstein: Array[float]
    to_summary: Array[float]
    ziggurat: Array[float]
    to_powers: Array[float]
    to_slope: Array[float]


# How a run is stepped.


@record
class Term(Record):
    """One stage's part in a weighted sum. `row` is where its slopes begin."""

    row: int
    weight: float


@record
class Method(Record):
    """A solver. Each weighted sum of stages is the terms from one of `sums` to the next."""

    family: int
    dt: float
    rtol: float
    atol: float
    negatives: int
    stages: int
    end_stage: int  # the stage that lies exactly at the end of the step, or 0 if none does
    bends: int
    times: Array[float]  # of the stages, as fractions of the step
    sums: Array[int]  # for each stage, then the change, each bend, and two error estimates
    terms: Array[Term]
    weights: Array[float]  # of the stages in the change


@record
class Context(Record):
    """What a generated routine needs beyond a time and a state."""

    routines: Array[int]  # addresses. Elsewhere a routine is its index here, and 0 is none
    slots: Array[float]
    scratch: Array[float]
    matrices: Array[float]
    callback: int


@record
class Stepper(Record):
    """Room for one Runge-Kutta step of `width` runs. The run is the fastest-varying index."""

    method: Method
    context: Context
    derivative: int
    width: int
    first_stage: int  # 1 if the slopes at the start are known already
    size: int  # of a state, in whole packs
    fed_back: int  # how much of it the derivative reads
    cell_size: int
    is_cell: Array[float]  # 1 for the entries whose error counts, and 0 for the rest
    time: Array[float]
    reach: Array[float]
    length: Array[float]
    stage_time: Array[float]
    state: Array[float]
    stage_state: Array[float]
    slopes: Array[float]
    zeros: Array[float]
    estimates: Array[float]
    curves: Array[float]  # the change, the bending, then each bend
    errors: Array[float]  # by lane, in units of the tolerance
    growths: Array[float]  # by lane: how much longer the step could have been


# What changes during a run.


@record
class Piece(Record):
    """The path of the state over one step, from `Run.time`.

    At a fraction x of the way to `reach`, entry i has moved by
    ``x * (change[i] + (1 - x) * polynomial(bends[i], x))``, which is exact at both ends.
    """

    phase: int
    reach: float
    end: float  # before `reach` if an event cuts it short
    ends_in_event: bool
    ends_in_jump: bool
    is_still: bool
    bend_count: int
    change: Array[float]
    bending: Array[float]  # the sum of an entry's bends, without their signs
    bends: Array[float]  # in the stepper, so that they need no copying
    entry_stride: int
    bend_stride: int


@record
class Progress(Record):
    """Where a rule has got to."""

    is_set_up: bool
    is_waiting: bool  # for `when`
    is_active: bool
    is_ending: bool
    is_starting: bool
    next_action: int  # while starting; -1 before the start is logged
    not_before: float  # when it was added
    ready: float  # from when its condition is read
    triggered: float
    begins: float
    started: float
    ends: float
    closes: float
    first_tick: float
    period: float
    review_every: float
    max_times: float
    count: int
    days_active: float  # before the current activation
    rapid_starts: int


@record
class Effect(Record):
    """A SET or SCALE in force."""

    owner: int
    control: int
    is_set: bool
    value: float
    began: float
    ramp: float


@record
class Tally(Record):
    """What a measure has accumulated."""

    value: float
    time: float


@record
class Event(Record):
    """A rule's start or end."""

    job: int
    identity: int
    is_start: bool
    time: float
    triggered: float


@record
class Log(Record):
    """Events, of one run or of a whole batch. With no capacity, none are kept."""

    count: int
    capacity: int
    events: Array[Event]


@record
class Rows(Record):
    """The recorded table, a column at a time: cells, then channels, then two for each control."""

    times: Array[float]  # followed by a pack of infinities
    table: Array[float]
    stride: int
    count: int
    has_cells: bool
    has_channels: bool
    has_controls: bool
    unrecorded: Array[float]  # by channel: who has passed since the last row
    reported: int  # `count`, and one more if the run is paused between rows


@record
class Overdraw(Record):
    """The first overdrawn cell, and the fastest that any overdrawn cell was being emptied."""

    has_happened: bool
    cell: int
    time: float
    fastest: float


@record
class Random(Record):
    """The state of a xoshiro256++ generator."""

    a: int
    b: int
    c: int
    d: int


@record
class Course(Record):
    """The scalars of a run that a fork or a pickle must carry."""

    cursor: float  # the time reached, which may lie inside the open piece
    controlled_at: float
    next_length: float
    last_ideal: float  # the length that the step before should have had
    retake_until: float
    effect_count: int
    midnights: int
    evaluations: int
    stretch_began: float
    stretch_steps: int
    last_flip: float
    rapid_flips: int
    jumps: int
    jump_limit: int
    hazard_left: float
    next_mark: float
    is_stopped: bool
    overdraw: Overdraw
    random: Random


@record
class Run(Record):
    """One simulation in progress."""

    plan: Plan
    method: Method
    context: Context
    course: Course
    piece: Piece
    rows: Rows
    log: Array[Log]
    job: int
    status: int
    culprit: int  # the rule that a status is about
    culprit_value: float  # the bad number, or the time of the bad rate
    budget: int
    pause: float
    time: float  # of `state`: the start of the open piece
    next_due: float
    longest_step: float
    next_change: int
    is_settled: bool
    is_watching: bool
    slots_changed: bool
    moved: float
    total_rate: float
    state: Array[float]
    progress: Array[Progress]
    effects: Array[Effect]
    tallies: Array[Tally]
    reported_tally: Array[Tally]
    daily: Array[float]  # by day and channel: who passed
    outcomes: Array[float]
    # Scratch space.
    now: Array[float]
    instant: Array[float]
    out: Array[float]
    sample_times: Array[float]
    sample_states: Array[float]
    samples: Array[float]
    summary: Array[float]
    inflow: Array[float]
    outflow: Array[float]


@record
class Lane(Record):
    """A run that is used for one job after another. `fresh` is its memory before the first."""

    run: Array[Run]
    memory: Array[int]
    fresh: Array[int]
    is_busy: bool
    is_stepping: bool


@record
class Job(Record):
    """One run of a batch: which it is, and how it ended."""

    values: int  # its row of `Batch.values` and `Batch.initial`
    sample: int
    replicate: int
    status: int
    rows: int
    end: float
    evaluations: int
    overdraw: Overdraw


@record
class Batch(Record):
    """Many runs of one plan."""

    lanes: Array[Lane]
    words: int  # in a lane's memory
    stepper: Array[Stepper]
    seed: int
    job_count: int
    next_job: int
    jobs: Array[Job]
    varied_count: int
    varied_slots: Array[int]
    values: Array[float]
    initial: Array[float]
    table: Array[float]
    stride: int
    rows_per_job: int
    outcome_count: int
    outcomes: Array[float]
    budget: int
    status: int
