"""Models, solvers and independent references that several test files use."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epiframe as ef

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the published files are not here")

BASE = ef.models.SIR(S=999_990, I=10, beta=0.3, gamma=0.1)
DECAY = ef.Model(X=ef.Compartment(1000), k=ef.Parameter(0.1), loss=ef.Flow("X", None, rate="k"))
GROWTH = ef.Model(X=ef.Compartment(), speed=ef.Parameter(1), gain=ef.Flow(None, "X", total="speed"))

THREE_EIGHTHS = (
    [[1 / 3], [-1 / 3, 1], [1, -1, 1]],
    [1 / 8, 3 / 8, 3 / 8, 1 / 8],
    [0, 1 / 3, 2 / 3, 1],
)
ACCURATE = [
    ef.Adaptive(),
    ef.LSODA(),
    ef.Stiff(),
    ef.RK4(0.05),
    ef.RungeKutta(*THREE_EIGHTHS, 0.05),
]
DETERMINISTIC = [*ACCURATE, ef.Euler(0.3), ef.Heun(0.7), ef.BackwardEuler(0.3)]
DETERMINISTIC += [ef.Trapezoid(0.7), ef.Patankar(0.7)]
ORDERS = [(ef.Euler, 1), (ef.Heun, 2), (ef.RK4, 4)]
ORDERS += [(ef.BackwardEuler, 1), (ef.Trapezoid, 2), (ef.Patankar, 2)]
STOCHASTIC = [ef.Gillespie(), ef.ChainBinomial(0.3)]


def each(solvers):
    return pytest.mark.parametrize("solver", solvers, ids=lambda solver: type(solver).__name__)


def exact(slope, start, end, **options):
    """Solve with SciPy at a tight tolerance."""
    settings = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12, "dense_output": True}
    span = end if np.iterable(end) else (0, end)
    return solve_ivp(slope, span, start, **settings | options)


def sir(beta=0.3, gamma=0.1):
    def slope(_, y):
        infection = beta * y[0] * y[1] / sum(y)
        return [-infection, infection - gamma * y[1], gamma * y[1]]

    return slope


def events_of(result):
    table = result.events
    return list(zip(table["intervention"], table["kind"], table["time"].round(9), strict=True))


def assert_same(one, other):
    for table in ("outcomes", "states", "flows", "events", "failures"):
        both = [getattr(x if table == "outcomes" else x.by(), table) for x in (one, other)]
        pd.testing.assert_frame_equal(*both, check_exact=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def python(program, *, cwd=None, **environment):
    """Run a program in a process of its own."""
    command = [sys.executable, "-c", textwrap.dedent(program)]
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        env=os.environ | environment,
        cwd=cwd,
        timeout=300,
        check=False,
    )
