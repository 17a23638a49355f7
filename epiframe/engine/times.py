"""Comparing days outside the engine, which counts those that differ only by rounding as one."""

from typing import Any

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.engine.records import SAME_INSTANT


def just_after(days: Floats | float) -> Any:
    """Return the latest time that is still the same instant as each of some days."""
    return days + SAME_INSTANT * np.maximum(days, 1)


def is_same_instant(days: Floats | float, others: Floats | float) -> Any:
    """Tell whether days differ only by rounding."""
    return (days <= just_after(others)) & (others <= just_after(days))


def tidy_days(days: Floats) -> Floats:
    """Round off what is only rounding, so that an event on day 30 is not on 30.000000000000004."""
    rounded = np.round(days, 6)
    return np.where(is_same_instant(days, rounded), rounded, days)
