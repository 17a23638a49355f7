"""The constants and enumerations that records hold."""

from enum import IntEnum

OUTSIDE = -1
SEED_SHARE = 1e-8  # of the population: cases so few as to be linear, and yet to outweigh rounding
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


class Stepping(IntEnum):
    """How an adaptive or fixed step finds its end."""

    EXPLICIT = 0
    IMPLICIT = 1
    PATANKAR = 2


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
    NEEDS_ROOM = 3  # in the event log, or in the past of a delay
    NEEDS_STEP = 4
    NEEDS_CALL = 5
    NEEDS_FORECAST = 6  # of how many jumps are still to come
    NEEDS_EQUATIONS = 7  # for the stepper
    BAD_RATE = 10
    BAD_NUMBER = 11  # in an intervention
    STALLED = 12
    OVERDRAWN = 13
    ENDLESS_INTERVENTION = 14
    ENDLESS_SWITCH = 15
    FUNCTION_RAISED = 16
    BAD_DELAY = 20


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
    ASSIGN = 9  # to a variable


class Gauge(IntEnum):
    """The kinds of measure."""

    PEAK = 0
    INTEGRAL = 1
    SUM_OF_STEPS = 2
    DURATION = 3
    SPEND = 4
    DISCOUNTED_COUNT = 5
    DAYS_ACTIVE = 6
    ACTIVATIONS = 7


class PieceIs(IntEnum):
    """How far a piece has got."""

    CLOSED = 0
    PROPOSED = 1
    OPEN = 2
