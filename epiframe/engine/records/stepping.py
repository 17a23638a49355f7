"""How a run is stepped."""

from epiframe.engine.memory import Array, Record, record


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
