"""The tutorial shows what its code prints, and its notebook is the same page.

After a change to either, `python docs/remake_tutorial.py` brings them back into step.
"""

import json
import re
import runpy
from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import ROOT, exact

remake = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "remake_tutorial.py")))
PAGE = remake.PAGE.read_text("utf-8")
NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")


def agree(shown, printed):
    """Whether two words are the same, but for a number's rounding on another platform."""
    if not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(printed)):
        return shown == printed
    number = Decimal(shown)
    last_digit = Decimal(10) ** number.as_tuple().exponent
    return abs(number - Decimal(printed)) <= min(last_digit, abs(number) / 100)


def differences(shown, printed):
    """Compare by words, since versions of pandas pad their tables differently."""
    pairs = zip([*shown.split(), "(end)"], [*printed.split(), "(end)"], strict=False)
    return [pair for pair in pairs if not agree(*pair)]


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    folder, names = tmp_path_factory.mktemp("docs"), {"__name__": "tutorial"}
    return SimpleNamespace(page=remake.run(PAGE, folder, names), folder=folder, names=names)


def test_the_outputs_are_what_the_code_prints(ran):
    assert differences(PAGE, ran.page)[:5] == []


@pytest.mark.parametrize(
    ("shown", "is_right"),
    [("peak   136.24", True), ("peak 136.25", True), ("peak 136.26", False),
     ("days 136.24", False), ("peak", False), ("peak 136.24 1", False)],
)  # fmt: skip
def test_a_stale_output_is_noticed(shown, is_right, tmp_path):
    page = f"```python\nprint('peak', 136.24)\n```\n\n```text\n{shown}\n```\n"
    assert (differences(page, remake.run(page, tmp_path, {})) == []) == is_right


def test_the_figures_are_those_that_the_code_draws(ran):
    def names(folder):
        return {path.name for path in (folder / "tutorial").glob("*.png")}

    assert names(ran.folder) == names(remake.PAGE.parent) != set()


def test_the_notebook_is_the_page():
    notebook = json.loads(remake.NOTEBOOK.read_text("utf-8"))
    assert notebook == remake.notebook(PAGE)
    code = ["".join(cell["source"]) for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert code == re.findall(r"```python\n(.*?)\n```", PAGE, re.DOTALL)


def test_the_answer_against_scipy(ran):
    def slope(_, y, beta):
        S, E, I, H = y
        infection = beta * S * I / 100_000
        return [-infection, infection - E / 3, E / 3 - 0.2 * I, 0.03 * 0.2 * I - H / 10]

    def advance(beta, end, level=None, direction=0):
        nonlocal day, state, peak

        def crossing(_, y, beta):
            return y[3] - level

        crossing.terminal, crossing.direction = True, direction
        run = exact(slope, state, (day, end), args=[beta], events=crossing if level else None)
        peak = max(peak, run.sol(np.linspace(day, run.t[-1], 2000))[3].max())
        day, state = run.t[-1], run.y[:, -1]
        return day

    day, state, peak, days = 0, [99_990, 0, 10, 0], 0, 0
    while advance(0.5, 365, level=50, direction=1) < 365:
        start = advance(0.5, day + 3)
        days += advance(0.125, 365, level=25, direction=-1) - start
    found = ran.names["runs"].outcomes.loc["lockdown"].iloc[0]
    expected = {"peak": peak, "days": days, "infected": 99_990 - state[0]}
    assert found.to_dict() == pytest.approx(expected, rel=1e-5)
