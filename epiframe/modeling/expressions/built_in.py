"""The names that every model has, unless a part of its own takes one."""

import math
from collections.abc import Container

YEAR, WEEK = 365.25, 7
CONSTANTS = {"pi": math.pi, "year": YEAR, "week": float(WEEK)}
OF_CALENDAR = ("weekday", "day_of_year")


def is_clock(name: str, parts: Container[str]) -> bool:
    """Tell whether a name stands for time, or for something read from the calendar."""
    return name == "t" or (name in OF_CALENDAR and name not in parts)
