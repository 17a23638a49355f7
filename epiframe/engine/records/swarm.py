"""The particles of some filters, side by side. Each filter has `size` of them."""

from epiframe.engine.memory import Array, Record, record
from epiframe.engine.records.run import Overdraw, Random, Run
from epiframe.engine.records.stepping import Context, Stepper

NO_ANCESTOR = -1  # of every particle of a filter that has ended
TOGETHER = 128  # particles in a bundle: enough that each round of rejection fills several packs


@record
class Span(Record):
    """Consecutive words of a run's memory."""

    first: int
    count: int


@record
class Binomials(Record):
    """A binomial draw from each of several streams. Every array has room for a bundle."""

    streams: Array[Random]
    trials: Array[float]  # by stream, as are the next three
    chances: Array[float]
    hazards: Array[float]
    found: Array[float]
    small: Array[int]  # the streams whose draw is by inversion
    large: Array[int]  # and by rejection
    packed: Array[float]  # four rows, by place in one of those lists


@record
class Bundle(Record):
    """Consecutive particles. Those that are quiet are its members, and take their steps together.

    Each pack of members has a sheet, on which every number is a pack.
    """

    first: int
    end: int
    is_member: Array[int]  # by particle, from the first
    count: int
    members: Array[int]  # which child each is
    began: float
    draws: Binomials
    context: Context
    routine: int  # `Plan.rates` for a pack; 0 if this plan's particles are never quiet
    sheets: Array[float]
    sheet_size: int
    # Where these begin on a sheet, after the state.
    slots: int
    rates: int
    exit_rates: int
    leaving: int
    # Which of a particle's words these are.
    time_word: int
    cursor_word: int
    quiet_word: int
    slot_word: int
    state_word: int


@record
class Swarm(Record):
    """One thread's part in taking particles to the next pause. Each has its turn in one run.

    A particle holds the run's spans, its last days of counts, and then the past of each delay.
    """

    run: Array[Run]
    memory: Array[float]
    stepper: Array[Stepper]
    bundle: Array[Bundle]
    span_count: int
    spans: Array[Span]
    days_kept: int
    width: int  # words in a particle
    parents: Array[float]
    children: Array[float]
    ancestors: Array[int]  # by child: its row among the parents
    size: int
    seeds: Array[int]  # by filter
    step_count: int
    steps: Array[float]  # by filter: the fixed steps of its walks
    stage: int
    pause: float
    redraws_walks: bool
    values: Array[float]  # by place and particle
    stride: int
    places: Array[int]  # by outcome: where it goes among the values, or -1
    next_particle: int
    end: int
    is_busy: bool
    budget: int
    status: int
    shortfall: int
    overdraw: Overdraw


@record
class Weighing(Record):
    """What came of weighing one filter's particles."""

    log_mean: float
    ess: float
    lost: int  # how many had a log weight of NaN or infinity, and so no weight
    first_lost: int


@record
class Resampling(Record):
    """The particles' log weights at a stage, which are used up, and the ancestors to be drawn."""

    filters: int
    size: int
    stage: int
    seeds: Array[int]
    weights: Array[float]
    ancestors: Array[int]
    weighings: Array[Weighing]
