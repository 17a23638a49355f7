"""Solvers. Each is only settings: the engine does the stepping."""

import functools
from collections.abc import Iterable
from typing import ClassVar

import attrs
import numpy as np

from epiframe.dates import to_positive_days
from epiframe.engine.records import Family, Negatives, Stepping
from epiframe.engine.schemes import Scheme, Tableau, adaptive_tableau, fixed_tableau
from epiframe.errors import ModelError
from epiframe.hints import Length, Real
from epiframe.modeling.expressions.trees import is_number
from epiframe.pickling import stored

# So far below any trough that the tolerance is in effect purely relative, in people or proportions.
_DEFAULT_ATOL = 1e-200
_SMALLEST_RTOL = 1e-14
_SMALLEST_STIFF_RTOL = 1e-13  # its error estimate has more rounding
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

    If its steps get nowhere, as in a very stiff model, the run goes on as with `Stiff`.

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


class Stiff(_WithTolerance):
    """For models with very fast rates: Radau IIA, which is implicit and chooses its own steps.

    It is compiled, with the model's own Jacobian, and takes `rtol` and `atol` as `Adaptive` does.

    Examples
    --------
    >>> import epiframe as ef
    >>> result = ef.simulate(ef.models.SEIRS(sigma=5000), 730, solver=ef.Stiff())
    >>> round(result["I"].iloc[-1])
    31935
    """

    @functools.cached_property
    def _scheme(self) -> Scheme:  # type: ignore[override]
        explicit = Adaptive(max(self.rtol, _SMALLEST_STIFF_RTOL), self.atol)
        return attrs.evolve(scheme_of(explicit), stepping=Stepping.IMPLICIT)


class LSODA(_WithTolerance):
    """SciPy's LSODA, which steps in Python. It takes `rtol` and `atol` as `Adaptive` does.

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


@functools.cache
def _between_ends(start: float, order: int) -> Tableau:
    """Return the tableau that weighs the slopes at both ends. Its path is straight."""
    weights, none = np.array([start, 1 - start]), np.zeros((0, 2))
    return Tableau(np.array([[0, 0], weights]), weights, np.array([0.0, 1.0]), none, none, order)


@attrs.frozen(slots=False)
class _SolvingStep(Solver):
    dt: float = attrs.field(converter=_as_dt)
    order: ClassVar[int]
    _weight_of_start: ClassVar[float]
    _stepping: ClassVar[Stepping] = Stepping.IMPLICIT

    @functools.cached_property
    def _scheme(self) -> Scheme:  # type: ignore[override]
        tableau = _between_ends(self._weight_of_start, self.order)
        return Scheme(Family.FIXED, tableau, self.dt, stepping=self._stepping)


class BackwardEuler(_SolvingStep):
    """A fixed implicit step of order 1, which no rate is too fast for.

    Parameters
    ----------
    dt : float or timedelta
        The step, in days.

    Examples
    --------
    >>> import epiframe as ef
    >>> decay = ef.Model(X=ef.Compartment(100), loss=ef.Flow("X", None, rate=9))
    >>> round(ef.simulate(decay, 1, solver=ef.BackwardEuler(dt=1))["X"].iloc[-1])
    10
    """

    order, _weight_of_start = 1, 0.0


class Trapezoid(_SolvingStep):
    """A fixed implicit step of order 2. It is stable, but can overdraw past `2 / rate` days.

    Parameters
    ----------
    dt : float or timedelta
        The step, in days.

    Examples
    --------
    >>> import epiframe as ef
    >>> decay = ef.Model(X=ef.Compartment(90), loss=ef.Flow("X", None, rate=1))
    >>> round(ef.simulate(decay, 1, solver=ef.Trapezoid(dt=1))["X"].iloc[-1])
    30
    """

    order, _weight_of_start = 2, 0.5


class Patankar(_SolvingStep):
    """A fixed step of order 2 that keeps every compartment positive, however long it is.

    This is the modified Patankar-Runge-Kutta method. Transfers conserve people exactly, and births
    and deaths balance to its order.

    Parameters
    ----------
    dt : float or timedelta
        The step, in days.

    Examples
    --------
    >>> import epiframe as ef
    >>> states = ef.simulate(ef.models.SIR(), 90, solver=ef.Patankar(dt=30)).states
    >>> bool((states >= 0).all(axis=None)), round(states.iloc[-1].sum())
    (True, 1000)
    """

    order, _weight_of_start, _stepping = 2, 0.5, Stepping.PATANKAR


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
