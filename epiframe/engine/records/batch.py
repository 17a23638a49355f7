"""Many runs of one plan."""

from epiframe.engine.memory import Array, Record, record
from epiframe.engine.records.run import Overdraw, Run
from epiframe.engine.records.stepping import Stepper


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

    values: int  # its row of `JobQueue.values`, `initial` and `steps`
    sample: int
    replicate: int
    status: int
    rows: int
    end: float
    evaluations: int
    shortfall: int
    overdraw: Overdraw


@record
class JobQueue(Record):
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
    step_count: int
    steps: Array[float]
    table: Array[float]
    stride: int
    rows_per_job: int
    outcomes: Array[float]
    budget: int
    status: int
