"""The examples that follow published kinds of study, against programs that use only SciPy."""

import itertools
import runpy

import numpy as np
from helpers import ROOT
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

EXACTLY = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-12}


def example(name):
    return runpy.run_path(ROOT / "examples" / f"{name}.py")


def test_intermittent_distancing():
    def slope(t, y, is_on):
        S, E, mild, severe, critical, ward, before, C = y
        r0 = 2 * (1 - 0.15 * (1 - np.cos(2 * np.pi * (t + 26.6) / 365.25)))
        new = r0 / 5 * (0.4 if is_on else 1) * S * (mild + severe + critical) / 1e4
        ill = np.array([0.956, 0.0308, 0.0132]) * E / 4.6 - y[2:5] / 5
        care = severe / 5 - ward / 8, critical / 5 - before / 6, before / 6 - C / 10
        return [-new, new - E / 4.6, *ill, *care]

    def switch(_, y, is_on):
        return sum(y[2:5]) - (5 if is_on else 35)

    switch.terminal = True
    times, y, is_on = [0], [9999.9, 0.1, *[0] * 6], False
    while times[-1] < 1826:
        found = solve_ivp(slope, (times[-1], 1826), y, events=switch, args=(is_on,), **EXACTLY)
        times, y, is_on = [*times, found.t[-1]], found.y[:, -1], not is_on
    result = example("intermittent_distancing")["run"]()
    assert len(times) > 10
    assert_allclose(result.events["time"], times[1:-1], atol=1e-3)
    assert_allclose(result.states[["S", "C"]].iloc[-1], y[[0, -1]], rtol=1e-4)


def test_school_terms():
    sizes = np.array([14e3] * 11 + [846e3])
    pupils = np.isin(np.arange(12), range(5, 11))

    def slope(_, y, is_open):
        S, E, I, _ = y = y.reshape(4, 12)
        people = y.sum(axis=0)
        ill = np.divide(I, people, out=np.zeros(12), where=people > 0)
        new = S * (2 * (sizes @ ill / 1e6 + is_open * 1.5 * pupils * ill[pupils].mean()) + 1e-6)
        change = np.array([-new, new - E / 8, E / 8 - I / 5, I / 5])
        change[0, 0] += 14e3 / 365.25
        change[:, -1] -= y[:, -1] * 14 / 846 / 365.25
        return change.ravel()

    starts = [(94, 16), (201, 46), (354, 16)]
    holidays = [(x + 365.25 * k, x + 365.25 * k + n) for k in range(4) for x, n in starts]
    septembers, end = [247 + 365.25 * k for k in range(4)], 4 * 365.25
    edges = sorted({0, end, *septembers, *[x for x in np.ravel(holidays) if x < end]})
    y = np.outer([0.06, 1e-4, 1e-4, 0.9398], sizes)
    for span in itertools.pairwise(edges):
        if span[0] in septembers:
            y = np.column_stack([np.zeros(4), y[:, :-2], y[:, -2] + y[:, -1]])
        is_open = not any(first <= span[0] < last for first, last in holidays)
        y = solve_ivp(slope, span, y.ravel(), args=(is_open,), **EXACTLY).y[:, -1].reshape(4, 12)
    found = example("school_terms")["run"](4).by("age").states.iloc[-1]
    assert_allclose(found, y.ravel(), rtol=1e-4, atol=1e-6)


def test_local_lockdowns():
    def slope(_, y, beta, travel):
        S, E, I, _ = people = y.reshape(5, 20)[:4]
        new = beta * S * I / people.sum(axis=0)
        moved = travel * (np.roll(people, 1, axis=1) + np.roll(people, -1, axis=1) - 2 * people)
        return np.append(np.array([-new, new - E / 4, E / 4 - I / 5, I / 5]) + moved, new)

    def study(is_local, has_ban):
        y, ends, ever, days = np.zeros((5, 20)), np.zeros(20), [], np.zeros(20)
        y[0], y[2, 0] = 1e5, 20
        for day in range(365):
            ever.append(y[4])
            week, people = y[4] - ever[max(day - 7, 0)], y[:4].sum(axis=0)
            level = week / people if is_local else week.sum() / people.sum()
            ends = np.where((ends <= day) & (level > 1e-3), day + 28, ends)
            days += ends > day
            given = np.where(ends > day, 0.105, 0.35), 1e-4 if has_ban and day >= 30 else 0.002
            y = solve_ivp(slope, (0, 1), y.ravel(), args=given, **EXACTLY).y[:, -1].reshape(5, 20)
        return y[4].sum(), days.mean()

    expected = [study(False, False), study(True, False), study(True, True)]
    assert_allclose(example("local_lockdowns")["run"]().outcomes, expected, rtol=1e-5)
