"""The errors and warnings that epiframe raises, and help with wording them."""

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from epiframe.hints import Result

_MOST_NAMES_LISTED = 30
# Packages whose frames can stand between a user's line and a warning.
_NOT_THE_USER = ("epiframe", "attr", "attrs", "contextlib", "functools")


class ModelError(ValueError):
    """A model, intervention or setting is wrong. Raised before anything is simulated.

    Examples
    --------
    >>> import epiframe as ef
    >>> try:
    ...     ef.models.SIR(beta=-1)
    ... except ef.ModelError:
    ...     print("refused")
    refused
    """


class DataError(ValueError):
    """A file or table cannot be used as it stands.

    Examples
    --------
    >>> import pandas as pd
    >>> import epiframe as ef
    >>> try:
    ...     ef.fit(ef.models.SIR(), pd.DataFrame(), {"ill": ef.Poisson("I")}, {"beta": (0, 2)})
    ... except ef.DataError as error:
    ...     print(error)
    data must be a DataFrame with rows, indexed by date or by day number.
    """


class SimulationError(RuntimeError):
    """A run could not go on.

    Attributes
    ----------
    result : Result
        The rows recorded up to the failure.

    Examples
    --------
    >>> import epiframe as ef
    >>> model = ef.models.SIR(gamma=10)
    >>> try:
    ...     ef.simulate(model, 10, solver=ef.Euler(dt=1, negatives="raise"))
    ... except ef.SimulationError as error:
    ...     print(error.result.time[-1])
    0.0
    """

    def __init__(self, message: str, result: "Result | None" = None) -> None:
        super().__init__(message)
        self.result: Result | Any = result  # None only for one that a user made


class StepSizeWarning(UserWarning):
    """A fixed step took more people out of a compartment than it held.

    Examples
    --------
    >>> import warnings
    >>> import epiframe as ef
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", ef.StepSizeWarning)
    ...     result = ef.simulate(ef.models.SIR(gamma=10), 10, solver=ef.Euler(dt=1))
    """


class ModelWarning(UserWarning):
    """A model or an intervention can be read in two ways, or is more often a mistake than meant.

    The message says which reading was taken, and what to write for each.

    Examples
    --------
    To make every such ambiguity an error:

    >>> import warnings
    >>> import epiframe as ef
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ef.ModelWarning)
    ...     result = ef.simulate(ef.models.SIR(), 10)
    """


class DataWarning(UserWarning):
    """A file or table can be read in two ways, or does not agree with the model fitted to it.

    Examples
    --------
    >>> import warnings
    >>> import epiframe as ef
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", ef.DataWarning)
    """


class FitWarning(ModelWarning, DataWarning):
    """An ambiguity that lies between a model and its data, and so is filtered as either."""


def warn(message: str, category: type[Warning] = ModelWarning) -> None:
    """Issue a warning that points at the user's line, however deep inside epiframe it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _NOT_THE_USER and not frame.f_code.co_filename.startswith("<attrs"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def blaming(culprit: str, *, always: bool = False) -> Iterator[None]:
    """Name what is at fault in any ModelError raised inside: by default, only the innermost."""
    try:
        yield
    except ModelError as error:
        if getattr(error, "is_attributed", False) and not always:
            raise
        named = ModelError(f"{culprit}: {error}")
        vars(named).update(vars(error), is_attributed=True)
        raise named.with_traceback(error.__traceback__) from None


def nearest(name: object, known: Iterable[object], cutoff: float = 0.6) -> str | None:
    """Return the known name that `name` most likely misspells, if any is close."""
    by_spelling = {str(candidate).lower(): str(candidate) for candidate in known}
    matches = difflib.get_close_matches(str(name).lower()[:200], by_spelling, n=1, cutoff=cutoff)
    return by_spelling[matches[0]] if matches else None


def listing(names: Iterable[object]) -> str:
    """Join names with commas, cutting a long list short."""
    words = [str(name) for name in names]
    if len(words) > _MOST_NAMES_LISTED:
        words[_MOST_NAMES_LISTED:] = [f"and {len(words) - _MOST_NAMES_LISTED} more"]
    return ", ".join(words) or "none"


def unknown(kind: str, name: object, known: Iterable[object], owner: str = "The model") -> str:
    """Word the complaint about a name that is not among the known ones."""
    known = list(known)
    guess = nearest(name, known)
    hint = next((f" Did you mean {x!r}?" for x in known if str(x) == guess), "")
    return f"unknown {kind} {name!r}.{hint} {owner} has: {listing(known)}."
