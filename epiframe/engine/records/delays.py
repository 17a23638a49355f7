"""What a run must remember for a while: lagged values, and who is due to leave a fixed stay."""

from epiframe.engine.memory import Array, Record, record

# The floats that open each stretch of a `Past`. Its times are those at which it is played back.
# A roughness is the lowest derivative that may jump there, and ENTERED_BY is when it was recorded.
FROM, TO, ROUGHNESS_FROM, ROUGHNESS_TO, ENTERED_BY, VALUES = range(6)
SMOOTH = 99.0
SHORTEST_DELAY = 1e-5  # days


@record
class Past(Record):
    """Stretches in the order of their start. Each holds a polynomial for every group.

    For a lag that is the value, and for a queue the running count of leavers. A *cohort* is a
    stretch of no length, which holds just its people.
    """

    first: int
    end: int
    capacity: int
    wants_room: bool
    roughness: float  # of what is about to be recorded
    stretches: Array[float]
