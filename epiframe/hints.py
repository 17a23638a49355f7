"""Names for the kinds of thing that users pass, as annotations."""

import datetime
import numbers
import pkgutil  # noqa: F401 (what `later` returns uses it)
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, ForwardRef, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

__all__ = ["Axes", "Model", "Result", "Simulator"]  # the names that are not defined here

_Key_co = TypeVar("_Key_co", covariant=True)
_Entry_co = TypeVar("_Entry_co", covariant=True)


def later(name: str) -> ForwardRef:
    """Stand for a class that is imported only when `typing.get_type_hints` asks for it."""
    return ForwardRef(f"pkgutil.resolve_name({name!r})", module=__name__)


if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from epiframe import Model, Result, Simulator

    _NumPyReal: TypeAlias = np.floating | np.integer | np.bool_
    Real: TypeAlias = (
        float | numbers.Real | _NumPyReal | np.ndarray[tuple[()], np.dtype[_NumPyReal]]
    )
    Whole: TypeAlias = int | np.integer
    FloatSeries: TypeAlias = pd.Series[float]
else:
    Axes = later("matplotlib.axes:Axes")
    Model, Result, Simulator = (later(f"epiframe:{name}") for name in __all__[1:])
    Real, Whole, FloatSeries = float, int, pd.Series


class Keyed(Protocol[_Key_co, _Entry_co]):
    """A mapping that is only read. Unlike `Mapping`, it takes one with narrower keys."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[_Key_co]: ...
    def values(self) -> Iterable[_Entry_co]: ...
    def items(self) -> Iterable[tuple[_Key_co, _Entry_co]]: ...


class SnapshotValue(float):
    """A number read from a snapshot. In a stratified model, groups can be selected from it."""

    if TYPE_CHECKING:

        def sel(self, **labels: Hashable | Iterable[Hashable]) -> "SnapshotValue": ...


class Snapshot(Protocol):
    """What a Python function in a model is given: the values at one instant, by name."""

    def __getattr__(self, name: str) -> SnapshotValue: ...
    def __getitem__(self, name: str) -> SnapshotValue: ...


class Executor(Protocol):
    """A dask.distributed Client, or an executor of concurrent.futures."""

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any: ...


class _WithPpf(Protocol):
    def ppf(self, shares: np.ndarray, /) -> object: ...


class _WithIcdf(Protocol):
    def icdf(self, shares: np.ndarray, /) -> object: ...


Date: TypeAlias = str | datetime.date | np.datetime64
Length: TypeAlias = Real | datetime.timedelta | np.timedelta64  # a number is days
Moment: TypeAlias = Length | Date  # a length counts from day 0
Range: TypeAlias = Sequence[Real | Date] | np.ndarray  # (low, high)
Bounds: TypeAlias = Iterable[Real | None]  # (lowest, highest), where None leaves that end open
Distribution: TypeAlias = Range | _WithPpf | _WithIcdf  # uniform, or one of SciPy's
Column: TypeAlias = Moment | Iterable[Moment]  # the values to try for one name
Matrix: TypeAlias = pd.DataFrame | np.ndarray | Sequence[Sequence[Real] | np.ndarray]
Formula: TypeAlias = Callable[[Snapshot], Real]
Callback: TypeAlias = Callable[[Simulator], object]  # what it returns is ignored
Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray
