"""The names that every model has, unless a part of its own takes one."""

import math
from collections.abc import Container

YEAR, WEEK = 365.25, 7
CONSTANTS = {"pi": math.pi, "year": YEAR, "week": float(WEEK)}
OF_CALENDAR = ("weekday", "day_of_year")


# What is written here for the names and functions of R and other languages.
_IN_OUR_WORDS = {
    **dict.fromkeys(("time", "times"), "t"),
    **{"TRUE": "True", "FALSE": "False", "true": "True", "false": "False"},
    **{"ifelse": "where(condition, x, y)", "pmin": "minimum(x, y)", "pmax": "maximum(x, y)"},
    **{"pow": "x ** y", "ln": "log(x)", "ceiling": "ceil(x)", "round": "floor(x + 0.5)"},
}


def in_our_words(name: str) -> str:
    """Say what to write for an unknown name or function, if another language has it."""
    return f" In place of {name}, write {_IN_OUR_WORDS[name]}." if name in _IN_OUR_WORDS else ""


def is_clock(name: str, parts: Container[str]) -> bool:
    """Tell whether a name stands for time, or for something read from the calendar."""
    return name == "t" or (name in OF_CALENDAR and name not in parts)
