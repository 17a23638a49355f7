"""What changes during a run."""

from epiframe.engine.memory import Array, Record, record
from epiframe.engine.records.delays import Past
from epiframe.engine.records.plan import Plan
from epiframe.engine.records.stepping import Context, Method


@record
class Piece(Record):
    """The path of the state over one step, from `Run.time`.

    At a fraction x of the way to `reach`, entry i has moved by
    ``x * (change[i] + (1 - x) * polynomial(bends[i], x))``, which is exact at both ends.
    """

    phase: int
    reach: float
    end: float  # before `reach` if an event cuts it short
    ends_in_event: bool  # until a proposed piece has been searched, of the one before
    ends_in_jump: bool
    jump: float  # when, if the run is drifting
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
    is_delay_unread: bool  # `begins` is then only when it will be triggered
    skips_once: bool  # what it does just at its start, since that was before the run
    late_by: float  # of a start whose date is before the run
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
    """The recorded table, a column at a time: cells, channels, two for each control, and delays."""

    times: Array[float]  # followed by a pack of infinities
    table: Array[float]
    stride: int
    capacity: int  # the rows that are this run's own, in each column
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
    dry_retakes: int
    effect_count: int
    midnights: int
    evaluations: int
    stretch_began: float
    stretch_steps: int
    slow_stretch_began: float
    last_flip: float
    rapid_flips: int
    jumps: int
    jump_limit: int
    hazard_left: float
    next_mark: float
    drawn_at: float  # where the chain binomial step under way began
    has_traced: bool  # whether tracers have moved since they were last restarted
    is_stopped: bool
    is_stiff: bool  # explicit steps got nowhere, so the rest are implicit
    shortfall: int  # what `Plan.shortfall` first gave
    rt_before: float
    rt_before_due: float
    rt_after: float
    rt_after_due: float
    overdraw: Overdraw
    random: Random
    walk_key: int
    stages_begun: int  # of a particle's lineage, in a run that retraces one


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
    next_planned: float  # likewise, but for what delays play back
    next_rough: float  # when a rate next jumps or turns a corner, rules apart
    longest_step: float
    next_change: int
    is_settled: bool
    is_watching: bool
    doubts_functions: bool  # one has given an answer that is negative or not finite
    slots_changed: bool
    total_rate: float
    quiet_until: float  # in a particle: before then, it needs nothing but chain binomial steps
    state: Array[float]
    progress: Array[Progress]
    effects: Array[Effect]
    tallies: Array[Tally]
    reported_tally: Array[Tally]
    daily: Array[float]  # by day and channel: who passed
    outcomes: Array[float]
    pasts: Array[Past]  # by delay
    carried: Array[float]  # by cell: who has a time to leave; or a variable's value at `drawn_at`
    fixed_steps: Array[float]  # of the walks; NaN for one that is drawn
    # Scratch space.
    solving: Array[float]
    generating: Array[float]
    verdicts_at: int  # the `Rule.verdict_slot` that is up to date
    moved: Array[float]
    now: Array[float]
    instant: Array[float]
    out: Array[float]
    sample_times: Array[float]
    sample_states: Array[float]
    samples: Array[float]
    summary: Array[float]
    inflow: Array[float]
    outflow: Array[float]
    exit_rates: Array[float]
    hazards: Array[float]  # by cell: the last that its people left at in a chain binomial step
    chances: Array[float]  # and the chance of leaving that it gave
