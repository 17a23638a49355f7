"""The particles of some filters, side by side. Each filter has `size` of them."""

from epiframe.engine.memory import Array, Record, record
from epiframe.engine.records.run import Overdraw, Run
from epiframe.engine.records.stepping import Stepper

NO_ANCESTOR = -1  # of every particle of a filter that has ended


@record
class Span(Record):
    """Consecutive words of a run's memory."""

    first: int
    count: int


@record
class Swarm(Record):
    """One thread's part in taking particles to the next pause. Each has its turn in one run.

    A particle holds the run's spans, its last days of counts, and then the past of each delay.
    """

    run: Array[Run]
    memory: Array[float]
    stepper: Array[Stepper]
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
