"""The base of all observations: what is observed, and how a subclass is asked about its noise."""

import abc
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError
from epiframe.inference.delays import Delay, check_delay
from epiframe.inference.periods import Period, as_period
from epiframe.modeling.expressions.trees import Expression, Name, Number, to_expression

Further: TypeAlias = Mapping[str, Floats]  # what a density takes after the mean, by name

_DRAWS_FOR_INFORMATION, _NUDGE = 16, 1e-5


def _check_label(_: object, __: object, label: str) -> None:
    if label not in ("start", "end"):
        raise ModelError("label is 'start' or 'end': which end of its period a count is dated by.")


def check_positive(_: object, field: "attrs.Attribute[Any]", value: object) -> None:
    """Refuse a spread or a share reported that is out of its range."""
    if isinstance(value, Number) and not 0 < value.value < np.inf:
        raise ModelError(f"{field.name} must be above 0, not {value}.")
    if isinstance(value, Number) and field.name == "reporting" and value.value > 1:
        raise ModelError(f"reporting is the share seen, at most 1, not {value}.")


# Only the fields are frozen, so that a user's subclass can keep attributes of its own.
@attrs.define(eq=False, slots=False, on_setattr=attrs.setters.frozen)
class Observation(abc.ABC):
    """A distribution of data around an expression. Subclass it for noise of your own.

    A subclass defines `log_density` and `draw`, on arrays. Any further argument of theirs that has
    no default is given the values of the model's parameter of that name, which can be estimated.

    Attributes
    ----------
    x, label, reporting, period, delay
        As `Poisson` describes them.

    Examples
    --------
    >>> import pandas as pd
    >>> from scipy import stats
    >>> import epiframe as ef
    >>> class Student(ef.Observation):
    ...     def log_density(self, y, mean, width):
    ...         return stats.t.logpdf(y, 4, mean, width)
    ...
    ...     def draw(self, mean, rng, width):
    ...         return mean + width * rng.standard_t(4, mean.shape)
    >>> data = pd.DataFrame({"ill": [2, 5, 11, 24, 50]}, index=[2, 4, 6, 8, 10])
    >>> ranges = {"beta": (0.1, 2), "width": (0.01, 10)}
    >>> fit = ef.fit(ef.models.SIR(), data, {"ill": Student("I")}, ranges)
    >>> round(float(fit.values["beta"]), 1)
    0.5
    """

    x: Expression = attrs.field(converter=to_expression)
    label: str = attrs.field(default="start", kw_only=True, validator=_check_label)
    reporting: Expression = attrs.field(
        default=Number(1.0), kw_only=True, converter=to_expression, validator=check_positive
    )
    period: Period | None = attrs.field(default=None, kw_only=True, converter=as_period)
    delay: Delay | None = attrs.field(default=None, kw_only=True, validator=check_delay)

    _spread_name: ClassVar[str | None] = None  # the field that is estimated if it is None
    _is_for_counts: ClassVar[bool] = False

    @abc.abstractmethod
    def log_density(self, y: Floats, mean: Floats) -> ArrayLike:
        """Return the log of the probability, or of the density, of each datum given its mean.

        Examples
        --------
        >>> import epiframe as ef
        >>> float(ef.Poisson("I").log_density(0, 2.0))
        -2.0
        """

    @abc.abstractmethod
    def draw(self, mean: Floats, rng: np.random.Generator) -> ArrayLike:
        """Make up a datum for each mean.

        Examples
        --------
        >>> import numpy as np
        >>> import epiframe as ef
        >>> ef.Poisson("I").draw(np.zeros(2), np.random.default_rng(1)).tolist()
        [0, 0]
        """

    def _further(self) -> dict[str, Expression | None]:
        """Say what the model must supply besides the mean. None is a spread left to estimate."""
        methods = type(self).log_density, type(self).draw
        needed = [name for f in methods for name, is_needed in _arguments(f).items() if is_needed]
        further: dict[str, Expression | None] = {name: Name(name) for name in needed}
        role = self._spread_name
        if role is not None and any(role in _arguments(method) for method in methods):
            further[role] = getattr(self, role)
        return further

    def _log_density(self, y: Floats, mean: Floats, further: Further) -> Floats:
        """Call `log_density`, with arrays that broadcast to the shape of the mean."""
        method, shape = type(self).log_density, np.shape(mean)
        return self._call(
            method, (y if _is_ours(method) else _spread(y, shape), mean), further, shape
        )

    def _draw(self, mean: Floats, further: Further, random: np.random.Generator) -> Floats:
        """Call `draw`, with arrays that broadcast to the shape of the mean."""
        return self._call(type(self).draw, (mean, random), further, np.shape(mean))

    def _call(
        self,
        method: Callable[..., ArrayLike],
        first: tuple[object, object],
        further: Further,
        shape: tuple[int, ...],
    ) -> Floats:
        wanted = {name: further[name] for name in _arguments(method) if name in further}
        if not _is_ours(method):
            wanted = {name: _spread(values, shape) for name, values in wanted.items()}
        with np.errstate(all="ignore"):
            found = np.asarray(method(self, *first, **wanted), dtype=np.float64)
        if found.shape != shape:
            raise ModelError(
                f"{method.__qualname__} must return a value for each mean, as an array of shape "
                f"{shape}, but its answer has shape {found.shape}. Do not add the values up."
            )
        return found

    def _information(self, mean: Floats, further: Further) -> dict[str, Floats]:
        """Return what one datum is expected to tell about "mean" and about each further argument.

        This is the mean square of the score, over made-up data.
        """
        mean = np.where(np.isfinite(mean), mean, 0.0)  # a run that failed has no slopes to weigh
        mean = _spread(mean, (_DRAWS_FOR_INFORMATION, *mean.shape))
        further = {name: np.where(np.isfinite(x), x, 1.0) for name, x in further.items()}
        y = self._draw(mean, further, np.random.default_rng(0))
        middle, information = self._log_density(y, mean, further), {}
        for name, values in {"mean": mean, **further}.items():
            nudge = _NUDGE * (np.abs(values) + (y.std(axis=0) if name == "mean" else 0)) + 1e-300
            moved = {"mean": mean, **further, name: values + nudge}
            scores = (self._log_density(y, moved.pop("mean"), moved) - middle) / nudge
            information[name] = (np.where(np.isfinite(scores), scores, 0) ** 2).mean(axis=0)
        return information


def _spread(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Give a user's method whole arrays of its own, which it may index and change."""
    return np.broadcast_to(values, shape).copy()


def _is_ours(method: Callable[..., object]) -> bool:
    module = method.__module__ or ""  # code run by exec may have none
    return module.partition(".")[0] == "epiframe"


@functools.lru_cache(maxsize=256)
def _arguments(method: Callable[..., object]) -> dict[str, bool]:
    """List a method's arguments after its first two, with whether each must be given."""
    later = list(inspect.signature(method).parameters.values())[3:]
    named = [x for x in later if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
    return {x.name: x.default is x.empty for x in named}
