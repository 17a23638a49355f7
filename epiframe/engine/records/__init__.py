"""Everything the engine knows, as records.

A run's `state` holds its *cells* (one for each compartment, stage and bundle), and after them, if
flows are tracked, the running total of each *channel* (one for each flow, stage and bundle). Every
other number that a model's routines read is a *slot*.
"""

from epiframe.engine.records.batch import Job, JobQueue, Lane
from epiframe.engine.records.codes import (
    FIRST_BEND,
    MAX_BENDS,
    OUTSIDE,
    SAME_INSTANT,
    SEED_SHARE,
    ZIGGURAT_LAYERS,
    Act,
    Family,
    Gauge,
    Negatives,
    PieceIs,
    Status,
    Stepping,
)
from epiframe.engine.records.delays import Past
from epiframe.engine.records.implicit import Collocation, Matrix, Partial
from epiframe.engine.records.plan import (
    Action,
    Change,
    Channel,
    Control,
    Delay,
    Entry,
    Measure,
    Plan,
    Probe,
    Reading,
    Route,
    Rule,
    Walk,
    Window,
)
from epiframe.engine.records.run import (
    Course,
    Effect,
    Event,
    Log,
    Overdraw,
    Piece,
    Progress,
    Random,
    Rows,
    Run,
    Tally,
)
from epiframe.engine.records.stepping import Context, Equations, Method, Stepper, Term
from epiframe.engine.records.swarm import (
    NO_ANCESTOR,
    TOGETHER,
    Binomials,
    Bundle,
    Resampling,
    Span,
    Swarm,
    Weighing,
)
