"""A flow that counts other flows, for a stochastic run."""

import attr
import attrs

from epiframe.modeling.expressions.trees import Expression
from epiframe.modeling.parts import Flow
from epiframe.pickling import stored


@stored("counter")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Counter(Flow):
    """A flow that draws nobody. Whenever people move, it counts an expression instead.

    In that, `cumulative(flow)` is those who have just passed. So `rho * cumulative(onset)` counts
    each onset by what `rho` is then.
    """

    counts: Expression = attrs.field(kw_only=True)
