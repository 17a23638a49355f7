"""Solvers. Each is only settings: the engine does the stepping."""

import functools
from collections.abc import Iterable
from typing import ClassVar

import attrs
import numpy as np

from epiframe.dates import to_positive_days
from epiframe.engine.records import Family, Negatives
from epiframe.engine.schemes import Scheme, Tableau, adaptive_tableau, fixed_tableau
from epiframe.errors import ModelError
from epiframe.hints import Length, Real
from epiframe.modeling.expressions.trees import is_number
from epiframe.pickling import stored

# So far below any trough that the tolerance is in effect purely relative, in people or proportions.
_DEFAULT_ATOL = 1e-200
_SMALLEST_RTOL = 1e-14
_SMALLEST_DT = 1e-9
_MOST_STAGES = 64

Coefficients = tuple[float, ...]


@stored("solver")
class Solver:
    """The settings by which a model is advanced through time.

    The base of `Adaptive`, `Euler`, `Gillespie` and the like, for annotations. For a method of your
    own, give its tableau to `RungeKutta`.

    Examples
    --------
    >>> import epiframe as ef
    >>> solvers: list[ef.Solver] = [ef.Euler(dt=1), ef.Adaptive()]
    >>> [round(ef.simulate(ef.models.SIR(), 20, solver=s)["I"].iloc[-1]) for s in solvers]
    [400, 470]
    """

    _scheme: Scheme


def scheme_of(solver: Solver) -> Scheme:
    """Return a solver as the engine takes it."""
    return solver._scheme


def _as_dt(dt: Length) -> float:
    days = to_positive_days(dt, "dt")
    if days < _SMALLEST_DT:
        raise ModelError(f"dt must be at least {_SMALLEST_DT:g} days, not {days:g}.")
    return days


def _as_rtol(rtol: Real) -> float:
    if not (is_number(rtol) and _SMALLEST_RTOL <= rtol < 1):
        raise ModelError(f"rtol must be from {_SMALLEST_RTOL:g} to below 1, not {rtol!r}.")
    return float(rtol)


def _as_atol(atol: Real | None) -> float | None:
    if atol is not None and not (is_number(atol) and 0 <= atol < np.inf):
        raise ModelError(f"atol must be a number that is not negative, or None, not {atol!r}.")
    return None if atol is None else float(atol)


def _as_negatives(policy: object) -> str:
    if policy not in ("limit", "floor", "raise"):
        raise ModelError(f"negatives is 'limit', 'floor' or 'raise', not {policy!r}.")
    return str(policy)


@attrs.frozen(slots=False)
class _WithTolerance(Solver):
    rtol: float = attrs.field(default=1e-8, converter=_as_rtol)
    atol: float | None = attrs.field(default=None, converter=_as_atol)


class Adaptive(_WithTolerance):
    """The default solver: the Runge-Kutta pair DOP853, which chooses its own steps.

    Parameters
    ----------
    rtol : float
        The error allowed in each step, as a share of each compartment.
    atol : float, optional
        People below which a compartment's error no longer matters. By default there is no such
        number, and troughs are followed to below 1e-100.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 20, solver=ef.Adaptive(rtol=1e-10))
    >>> round(result["I"].iloc[-1])
    470
    """

    @functools.cached_property
    def _scheme(self) -> Scheme:  # type: ignore[override]
        atol = max(self.atol or 0.0, _DEFAULT_ATOL)
        return Scheme(Family.ADAPTIVE, adaptive_tableau(), rtol=self.rtol, atol=atol)


class LSODA(_WithTolerance):
    """SciPy's LSODA, for stiff models. It takes `rtol` and `atol` as `Adaptive` does.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 20, solver=ef.LSODA())
    >>> round(result["I"].iloc[-1])
    470
    """

    @property
    def _scheme(self) -> Scheme:  # type: ignore[override]
        return Scheme(Family.FOREIGN, rtol=self.rtol, atol=self.atol or 0.0)


@functools.lru_cache(maxsize=64)
def _tableau(a: tuple[Coefficients, ...], b: Coefficients, c: Coefficients) -> Tableau:
    return fixed_tableau(np.array(a), np.array(b), np.array(c))


def _as_vector(values: Iterable[Real], name: str) -> Coefficients:
    try:
        vector = tuple(float(value) for value in values)
    except (TypeError, ValueError):
        raise ModelError(f"The tableau's {name} must be numbers, not {values!r}.") from None
    if not np.isfinite(vector).all():
        raise ModelError(f"The tableau's {name} must be finite, not {values!r}.")
    return vector


def _as_square(a: Iterable[Iterable[Real]], stages: int) -> tuple[Coefficients, ...]:
    """Read `a` in full, or as its lower triangle with or without the empty first row."""
    if not np.iterable(a):
        raise ModelError(f"The tableau's a must be a list of rows, not {a!r}.")
    rows = [_as_vector(row, "a") for row in a]
    if [len(row) for row in rows] == list(range(1, stages)):
        rows.insert(0, ())
    if len(rows) != stages or any(not k <= len(row) <= stages for k, row in enumerate(rows)):
        raise ModelError(f"The tableau's b has {stages} stages, so a must be {stages} by {stages}.")
    if any(any(row[stage:]) for stage, row in enumerate(rows)):
        raise ModelError("The tableau must be explicit: a is 0 on and above its diagonal.")
    return tuple(row + (0.0,) * (stages - len(row)) for row in rows)


@attrs.frozen(slots=False, init=False)
class RungeKutta(Solver):
    """A fixed step by any explicit Runge-Kutta method.

    Parameters
    ----------
    a, b, c : array_like
        The Butcher tableau.
    dt : float or timedelta
        The step, in days.
    negatives : {"limit", "floor", "raise"}
        What to do when a step would overdraw a compartment: scale its outflows, which conserves
        people; take ``max(x, 0)``, which invents them; or stop.

    Attributes
    ----------
    order : int
        The order of accuracy that the tableau has.

    Examples
    --------
    >>> import epiframe as ef
    >>> midpoint = ef.RungeKutta([[0, 0], [0.5, 0]], [0, 1], [0, 0.5], dt=0.5)
    >>> midpoint.order
    2
    """

    a: tuple[Coefficients, ...]
    b: Coefficients
    c: Coefficients
    dt: float
    negatives: str

    def __init__(
        self,
        a: Iterable[Iterable[Real]],
        b: Iterable[Real],
        c: Iterable[Real],
        dt: Length,
        *,
        negatives: str = "limit",
    ) -> None:
        b, c = _as_vector(b, "b"), _as_vector(c, "c")
        if not 0 < len(b) == len(c) <= _MOST_STAGES:
            raise ModelError(f"The tableau's b and c must be equally long: 1 to {_MOST_STAGES}.")
        a = _as_square(a, len(b))
        if abs(sum(b) - 1) > 1e-8:
            raise ModelError(f"The tableau's weights b must add up to 1, not {sum(b):.10g}.")
        if any(abs(sum(row) - time) > 1e-8 for row, time in zip(a, c, strict=True)):
            raise ModelError("Each of the tableau's c must be the sum of that row of a.")
        self.__attrs_init__(a, b, c, _as_dt(dt), _as_negatives(negatives))

    @property
    def order(self) -> int:
        """The order of accuracy that the tableau has."""
        return _tableau(self.a, self.b, self.c).order

    @functools.cached_property
    def _scheme(self) -> Scheme:  # type: ignore[override]
        negatives = Negatives[self.negatives.upper()]
        return Scheme(Family.FIXED, _tableau(self.a, self.b, self.c), self.dt, negatives=negatives)


class _Named(RungeKutta):
    _coefficients: ClassVar[tuple[list[list[float]], list[float], list[float]]]

    def __init__(self, dt: Length, *, negatives: str = "limit") -> None:
        super().__init__(*self._coefficients, dt, negatives=negatives)

    def __repr__(self) -> str:
        policy = "" if self.negatives == "limit" else f", negatives={self.negatives!r}"
        return f"{type(self).__name__}(dt={self.dt!r}{policy})"


class Euler(_Named):
    """The textbook loop, of order 1. It takes `dt` and `negatives` as `RungeKutta` does.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 20, solver=ef.Euler(dt=0.5))
    >>> round(result["I"].iloc[-1])
    449
    """

    _coefficients = [[]], [1], [0]


class Heun(_Named):
    """Heun's method, of order 2. It takes `dt` and `negatives` as `RungeKutta` does.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 20, solver=ef.Heun(dt=0.5))
    >>> round(result["I"].iloc[-1])
    468
    """

    _coefficients = [[], [1]], [1 / 2, 1 / 2], [0, 1]


class RK4(_Named):
    """The classical method of order 4. It takes `dt` and `negatives` as `RungeKutta` does.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 20, solver=ef.RK4(dt=0.5))
    >>> round(result["I"].iloc[-1])
    470
    """

    _coefficients = (
        [[], [1 / 2], [0, 1 / 2], [0, 0, 1]],
        [1 / 6, 1 / 3, 1 / 3, 1 / 6],
        [0, 1 / 2, 1 / 2, 1],
    )


@attrs.frozen(slots=False)
class Gillespie(Solver):
    """Exact stochastic simulation, one person at a time. Rates may depend on time.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 20, solver=ef.Gillespie(), seed=1)
    >>> round(result["S + I + R"].iloc[-1])
    1000
    """

    _scheme: ClassVar[Scheme] = Scheme(Family.GILLESPIE)  # type: ignore[misc]


@attrs.frozen(slots=False)
class ChainBinomial(Solver):
    """Stochastic steps that draw competing exits together, and so never overdraw.

    Parameters
    ----------
    dt : float or timedelta
        The step, in days.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SIR(), 20, solver=ef.ChainBinomial(dt=0.5), seed=1)
    >>> round(result["S + I + R"].iloc[-1])
    1000
    """

    dt: float = attrs.field(converter=_as_dt)

    @functools.cached_property
    def _scheme(self) -> Scheme:  # type: ignore[override]
        return Scheme(Family.CHAIN_BINOMIAL, dt=self.dt)
