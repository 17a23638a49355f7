"""The constraints of a search: what it is to meet them, and how surely a policy does."""

import math
from collections.abc import Iterable

import attrs
import numpy as np
import pandas as pd

from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError
from epiframe.experiments.tables import Integers
from epiframe.modeling.expressions.trees import Expression, Operation, is_number

_JUST_OVER = 1e-300  # what an equality falls short of a strict inequality by


@attrs.frozen(eq=False)
class Constraints:
    """Comparisons of outcomes. Their excesses come by policy, run and constraint."""

    limits: list[Operation]
    assurance: float | None  # the share of runs in which each must hold; None for their mean

    @staticmethod
    def of(subject_to: Expression | Iterable[Expression], assurance: object) -> "Constraints":
        """Read what a user gave."""
        given = [subject_to] if isinstance(subject_to, (Expression, str)) else list(subject_to)
        limits = [limit for constraint in given for limit in _comparisons(constraint)]
        if assurance is None:
            return Constraints(limits, None)
        if not (is_number(assurance) and 0 < assurance <= 1):
            raise ModelError(f"assurance is a share up to 1 (95% is 0.95), not {assurance!r}.")
        return Constraints(limits, float(assurance))

    def outcomes(self) -> dict[str, Expression]:
        """Return, for each constraint, the outcome that is its excess: above 0 if it is missed."""
        return {f"{k}: {limit}": _excess(limit) for k, limit in enumerate(self.limits, 1)}

    def needed(self, runs: int) -> int:
        """Count the runs, of so many, in which a constraint must hold."""
        return max(1, math.ceil((self.assurance or 0) * runs * (1 - 1e-12)))

    def _strictly(self, excesses: Floats) -> Floats:
        margins: Floats = np.array([_JUST_OVER * (x.operator in ("<", ">")) for x in self.limits])
        return excesses + margins

    def held(self, excesses: Floats) -> Integers:
        """Count the runs in which each constraint holds. In a failed run, none does."""
        return np.asarray((self._strictly(excesses) <= 0).sum(axis=1))

    def missed_by(self, excesses: Floats) -> Floats:
        """Return how far each limit would have to give way for a policy to meet it."""
        if self.assurance is None:
            deciding = excesses.mean(axis=1)
        else:
            deciding = np.sort(excesses, axis=1)[:, self.needed(excesses.shape[1]) - 1]
        return np.asarray(np.maximum(self._strictly(deciding), 0.0))

    def misses(self, excesses: Floats) -> str:
        """Word what one policy misses."""
        words, runs = [], excesses.shape[1]
        figures = zip(self.missed_by(excesses)[0], self.held(excesses)[0], strict=True)
        for limit, (by, held) in zip(self.limits, figures, strict=True):
            if by > 0:
                words.append(f"{limit} is missed by {by:.6g}")
                if self.assurance is not None:
                    words[-1] += f" at an assurance of {self.assurance:g}, and holds in {held:,} "
                    words[-1] += f"of {runs:,} runs ({held / runs:.1%})"
        return "; ".join(words)

    def table(self, excesses: Floats, retested: Floats | None, draws: int) -> pd.DataFrame:
        """Tabulate one policy's shares. They rest on so many independent draws, if on any."""
        from scipy import stats  # noqa: PLC0415 (slow to import)

        index = pd.Index([str(limit) for limit in self.limits], name="constraint")
        shares = self.held(excesses)[0] / excesses.shape[1]
        table = pd.DataFrame({"share": shares}, index)
        if retested is not None:
            table["retested"] = shares = self.held(retested)[0] / retested.shape[1]
        if draws:  # Clopper and Pearson's interval
            held, missed = shares * draws, (1 - shares) * draws
            table["low"] = np.where(held > 0, stats.beta.ppf(0.025, held, missed + 1), 0.0)
            table["high"] = np.where(missed > 0, stats.beta.ppf(0.975, held + 1, missed), 1.0)
        return table


def _comparisons(constraint: object) -> list[Operation]:
    if isinstance(constraint, Operation) and constraint.operator == "and":
        return [limit for operand in constraint.operands for limit in _comparisons(operand)]
    if isinstance(constraint, Operation) and constraint.operator in ("<", "<=", ">", ">=", "=="):
        return [constraint]
    raise ModelError(
        f"subject_to takes comparisons such as ef.Peak('I') <= 8000, not {constraint!r}."
    )


def _excess(limit: Operation) -> Expression:
    left, right = limit.operands
    if limit.operator == "==":
        return abs(left - right)
    return left - right if limit.operator.startswith("<") else right - left
