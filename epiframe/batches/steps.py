"""The steps of random walks that a batch varies."""

from collections.abc import Sequence

import numpy as np

from epiframe.batches.varied import VariedParameter
from epiframe.engine.evaluation import Floats
from epiframe.lowering.dynamics.walks import first_steps, fixed_steps
from epiframe.modeling.walks import Walk, find_step, is_step, not_a_step


class VariedSteps:
    """Picks out of rows of varied values the table of fixed steps, which the engine reads."""

    def __init__(self, varied: Sequence[VariedParameter], walks: Sequence[Walk]) -> None:
        self.names = {k: x.name for k, x in enumerate(varied) if is_step(x.name)}
        self.columns = np.array(list(self.names), dtype=np.intp)
        firsts = dict(zip(walks, first_steps(walks), strict=True))
        found = [find_step(name, walks) for name in self.names.values()]
        self._places = np.array([firsts[walk] + k - 1 for walk, k in found], dtype=np.intp)
        self._declared = fixed_steps(walks)

    def table(self, values: Floats) -> Floats:
        """Return the fixed steps of every walk, for each row of values."""
        table = self._declared[None].repeat(len(values), axis=0)
        if len(self.columns):
            table[:, self._places] = values[:, self.columns]
        return table

    def problems(self, values: Floats) -> dict[int, str]:
        """Say why the steps in any rows cannot be taken."""
        if not len(self.columns) or np.isfinite(values).all():
            return {}
        rows, places = np.nonzero(~np.isfinite(values[:, self.columns]))
        wrong = zip(rows.tolist(), self.columns[places].tolist(), strict=True)
        return {row: not_a_step(self.names[k], values[row, k]) for row, k in wrong}
