"""Reporting delays: what has been reported by some days, from what had happened by each day."""

import math
from typing import Any, Protocol

import numpy as np

from epiframe.engine.evaluation import Floats
from epiframe.errors import ModelError
from epiframe.limits import check_memory

_BINS_PER_DAY = 32
_NEGATIVE = 1e-3  # the most of a delay that may lie below 0, and is then taken as 0
_NEGLIGIBLE = 1e-13


class Delay(Protocol):
    """One of SciPy's distributions, of days."""

    def cdf(self, days: np.ndarray, /) -> object:
        """Return the share of the delays that are no longer than some days."""


def share_within(delay: Delay, days: Floats | float) -> Floats:
    """Return the share of people who are reported within some days."""
    days = np.asarray(days, dtype=np.float64)
    # Some of SciPy's discrete distributions interpolate between whole numbers.
    is_discrete = hasattr(delay, "pmf") and not hasattr(delay, "pdf")
    is_whole = is_discrete and not hasattr(getattr(delay, "dist", delay), "xk")
    return np.asarray(delay.cdf(np.floor(days) if is_whole else days), dtype=np.float64)


def check_delay(_: object, __: object, delay: Any) -> None:
    """Refuse what is not one distribution of days from 0 up."""
    if delay is None:
        return
    try:
        before = share_within(delay, -1e-9)
    except (AttributeError, TypeError):
        before = np.array(np.nan)
    if before.shape or np.isnan(before):
        raise ModelError(
            "delay is a SciPy distribution of days with valid parameters, such as stats.gamma(4, "
            f"scale=5), not {delay!r}. For exactly 5 days, write stats.randint(5, 6)."
        )
    if before > _NEGATIVE:
        raise ModelError(
            f"A delay cannot be negative, but {float(before):.1%} of this distribution is. Use one "
            "such as stats.gamma, stats.lognorm or stats.truncnorm."
        )


def whole_days(last: float) -> Floats:
    """Return the days on which a delayed quantity is recorded, to know it up to some day."""
    return np.arange(math.ceil(last - 1e-9) + 1.0)


def delay_weights(delay: Delay, days: Floats, count: int, order: int = 4) -> Floats:
    """Return, by day and by whole day from 0, the weights of E[x(day - delay)] on x's values.

    Between whole days, x is the polynomial through the `order` nearest. Before day 0 it is level.
    """
    check_memory(len(days) * count, "The reporting delay", "Add the data up by week or by month.")
    order, bins = min(order, count), np.arange(count * _BINS_PER_DAY + 1)
    # Bins are centred on whole days, so that a delay in whole days is exact.
    shares = np.diff(share_within(delay, (bins + 0.5) / _BINS_PER_DAY), prepend=0)
    waits, shares = bins[shares > _NEGLIGIBLE] / _BINS_PER_DAY, shares[shares > _NEGLIGIBLE]
    weights = np.zeros((len(days), count))
    for row, day in zip(weights, days, strict=True):
        since = waits.searchsorted(day)
        then = day - waits[:since]
        first = (then.astype(int) - (order - 1) // 2).clip(0, count - order)
        for node in range(order):
            others = [(then - first - x) / (node - x) for x in range(order) if x != node]
            row[:] += np.bincount(first + node, math.prod(others, start=shares[:since]), count)
        row[0] += 1 - shares[:since].sum()
    return weights
