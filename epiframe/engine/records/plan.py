"""What a model and its interventions are lowered to. None of this changes during a run."""

from epiframe.engine.memory import Array, Record, record


@record
class Reading(Record):
    """A number: what `routine` returns if there is one, and otherwise what `slot` holds."""

    slot: int
    routine: int
    output: int  # which of the routine's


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
    output: int  # which of `scalar`'s values it is


@record
class Channel(Record):
    """One way out of a cell. Its people are shared among its routes, or leave if it has none."""

    source: int
    only_target: int  # a short cut: OUTSIDE unless it has exactly one route
    first_route: int
    last_route: int
    is_total: bool
    can_taper: bool  # a total flow whose demand depends on the state
    is_share: bool  # one like A / (A + B), which may leap once others are empty
    is_timed: bool  # the way out of a queue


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
    lasts: bool  # whether being active means anything, beyond what it does at its start
    acts_once: bool  # whether it does anything just at its start
    delay_can_change: bool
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
    leeway: Reading  # 0 if neither a gap between thresholds nor any wait keeps switches apart
    first_action: int
    last_action: int
    # For a period on the calendar.
    months: int
    keeps_month_end: bool
    first_date: float  # of day 0, in days from 1 March of the year 0
    # For a copy. Any other rule has 0 in these.
    verdict_slot: int  # from it, what the condition that the copies share last gave
    when_slot: int  # 1 while `any_copy` looks for its `when`
    until_slot: int
    active_slot: int  # 1 while it is active
    any_copy: Probe  # of the last copy alone: holds if a condition that is looked for does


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
    share: float  # of the amount, where people are added
    amount: int  # which of the action's amounts is its own
    pool: int  # where those taken out wait for ADD_MOVED, among `Run.moved`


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
class Walk(Record):
    """A random walk. The walks have the first controls, in their order."""

    every: float
    sd: Reading
    stream: int
    first_fixed: int  # among `Run.fixed_steps`
    fixed: int


@record
class Window(Record):
    """Slots that hold who passed along some channels in the last whole days."""

    days: Reading
    first_channel: int
    count: int
    slot: int


@record
class Delay(Record):
    """A lag, or a *queue*: the cells that people leave after a fixed stay.

    Its slots hold a polynomial in time for each of `series`, by power and then by group.
    """

    is_queue: bool
    days: Reading  # for a queue, a routine that gives each group's
    width: int  # groups
    series: int  # the most members that a circuit has
    circuits: int  # for a lag, each group is one. A stochastic queue has none
    first_member: int
    first_slot: int
    depth: int  # floats that a stretch holds for each group
    stride: int  # floats in a stretch
    source: Probe  # of a lag
    now: int  # the routine that gives that, with its conditions read afresh
    first_cell: int  # of a queue
    first_tracer: int
    first_channel: int
    branches: int
    shares: int  # the routine that gives those of its branches


@record
class Measure(Record):
    """Something accumulated for an outcome. It is reported in `slot`, and its time in the next."""

    kind: int
    value: Probe
    breaks: Probe  # where the value jumps or has a corner; for DURATION, the condition
    discount: Reading
    subject: int  # for PEAK, the cell if the value is just that; or a rule's identity; or -1
    slot: int
    weight_slot: int  # from it, how much each rule counts; or 0


@record
class Generations(Record):
    """What `rt` is worked out from. Those infected cells that new cases enter come first."""

    count: int
    entry_count: int
    infected: Array[int]
    place_of: Array[int]  # by cell: where it is among those, or -1
    is_new: Array[int]  # by channel: 1 if it carries new cases
    surroundings: int  # the routine that gives what a case finds as it is
    rates: int  # the routine that gives each channel's, from a state that is followed by those
    state_size: int
    room: int  # floats of scratch space


@record
class Plan(Record):
    """A lowered model."""

    cells: int
    people: int  # the cells that hold people. Variables follow, and then tracers
    floors: Array[float]  # the least that each entry of the state can be
    is_drifting: bool  # a stochastic run in which something moves between jumps
    channel_count: int
    tracked: int  # the length of the state
    slot_count: int
    channels: Array[Channel]
    routes: Array[Route]
    has_totals: bool
    drainable: Array[int]  # by cell: 1 if it has a total flow out
    inputs: Array[int]
    rates: int  # for jumps: the routine that gives the rate of each channel, and their sum
    total_rate: Probe
    guard: Probe  # holds if a rate is negative or not finite
    guard_can_wait: bool  # until a Python function has given such an answer at some stage
    switch_moved: Probe  # holds if a condition inside a rate differs from its slot
    switches: int  # the routine that gives those conditions, for the slots from `switch_slot`
    switch_slot: int
    per_head: int  # the routine that gives 1 / N, if that changes only at instants
    per_head_slot: int
    rounding: int  # the routine that gives the rounding error of each cell's change per day
    shortfall: int  # the routine that gives a flow, from 1, whose supply is going unused
    rule_count: int
    activity_slot: int  # from it, a slot for each rule: 1 while it is active
    rules: Array[Rule]
    actions: Array[Action]
    entries: Array[Entry]
    first_mark: int  # the entries from a rule to a control whose offset is 1 while it is active
    last_mark: int
    rt_slot: int  # if not 0, the reproduction number as rules read it, and then as outcomes do
    generations: Generations
    control_count: int
    controls: Array[Control]
    control_time_slot: int
    change_count: int
    changes: Array[Change]
    walk_count: int
    walks: Array[Walk]
    noise_count: int  # `rates` gives each noise's intensity, after the sum
    noise_of: Array[int]  # by channel, or -1
    counter_count: int  # in a stochastic run: the channels that count those who pass along others
    counter_channels: Array[int]
    counters: int  # the routine that gives what each gains
    window_count: int
    windows: Array[Window]
    first_midnight: float
    delay_count: int
    delays: Array[Delay]
    queue_of: Array[int]  # by cell: its delay, or -1
    members: Array[int]  # the groups of each circuit
    reads_delay: Array[float]  # by pair of delays: 1 if the first records what the second plays
    playback_slot: int  # the middle of the time that is played back, and then 1 / its length
    delays_read_windows: bool  # so that each midnight is a jump in what they record
    smooth_enough: float  # the roughness that a step can cross without losing its order
    measure_count: int
    measures: Array[Measure]
    peak_of: Array[int]  # by cell: the measure of its peak, or -1
    only_peaks_of_cells: bool  # no other measure needs to see each piece
    outcome_count: int
    outcomes: int  # the routine that combines the measures
    longest_step: float
    has_functions: bool  # in its rates
    nodes: Array[float]  # where in [0, 1] an interval is sampled
    to_bernstein: Array[float]
    to_summary: Array[float]
    ziggurat: Array[float]
    to_powers: Array[float]
    to_slope: Array[float]
