"""Room for the steps that solve equations."""

from epiframe.engine.memory import Array, Record, record


@record
class Partial(Record):
    """One term of an entry of a matrix: a factor times one of the values that it is made from."""

    place: int
    source: int
    factor: float


@record
class Matrix(Record):
    """A sparse matrix, `shift - partials`, and then its factors. Each number is a complex pack."""

    size: int
    shifted: int  # the unknowns that have the shift on their diagonal. The others have 1
    place_count: int
    order: Array[int]  # these five are as in `engine.elimination`
    columns: Array[int]
    starts: Array[int]
    diagonals: Array[int]
    ends: Array[int]
    partial_count: int
    partials: Array[Partial]
    sources: Array[float]
    values: Array[float]
    row: Array[float]  # scratch space, by unknown
    vector: Array[float]  # by unknown: the right-hand side, and then the solution


@record
class Collocation(Record):
    """An implicit method, as `engine.collocation` describes it. Matrices are by column."""

    nodes: Array[float]
    shifts: Array[float]
    weights: Array[float]
    to_uncoupled: Array[float]
    from_uncoupled: Array[float]
    to_bends: Array[float]
    checks: Array[float]  # where the path is held against the model
    check_weights: Array[float]
    to_checks: Array[float]
    to_check_slopes: Array[float]
