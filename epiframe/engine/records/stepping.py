"""How a run is stepped."""

from epiframe.engine.memory import Array, Record, record
from epiframe.engine.records.implicit import Collocation, Matrix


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
    stepping: int
    explicit_share: float  # of a step's outflows, which go by what a cell held before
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
class Equations(Record):
    """A model as a solver that is not explicit takes it, and room for one run's step."""

    context: Context
    collocation: Collocation
    matrix: Matrix
    work: int  # of a step, in units of the budget
    rates: int  # the routine for the slopes at a pack of stages, or for what Patankar weighs
    jacobian: int  # the routine for the matrix's first sources
    functions: int  # the routine for the values of Python functions, whose slopes follow those
    function_count: int
    first_difference: int  # among the sources
    input_count: int  # the entries of the state that functions can read
    inputs: Array[int]
    is_weighted: Array[int]  # by channel: 1 if its rate vanishes with its source
    can_run_dry: Array[int]  # by cell: 1 if an exit does not
    times: Array[float]
    point: Array[float]  # one state
    tolerances: Array[float]  # by cell
    moved: Array[float]  # by entry, a pack: how far it has moved at each stage
    states: Array[float]  # likewise
    slopes: Array[float]
    nudged: Array[float]  # three values of each function


@record
class Stepper(Record):
    """Room for one Runge-Kutta step of `width` runs. The run is the fastest-varying index."""

    method: Method
    context: Context
    derivative: int
    has_equations: bool
    equations: Array[Equations]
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
