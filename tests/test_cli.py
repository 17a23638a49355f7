"""The command."""

import pandas as pd
import pytest
from pytest import approx

from epiframe.cli import main

OWN_MODEL = """
import epiframe as ef
class Mine(ef.models.SIR):
    alarm = ef.Intervention(when="I > 100")
"""


def command(capsys, line):
    try:
        status = main(line.split())
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()


@pytest.fixture(autouse=True)
def in_a_folder_with_models(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "own.py").write_text(OWN_MODEL)
    (tmp_path / "broken.py").write_text("class Mine(:")


def test_models_and_help(capsys):
    assert "kappa=6" in command(capsys, "models")[1]
    assert "--set NAME=VALUE" in command(capsys, "run --help")[1]


def test_run_writes_a_table_and_a_figure(capsys, tmp_path):
    line = "run sirf --days 30 --start 2016-01-09 --set p=0 --set kappa=6 --solver Euler --dt 0.1"
    line += " --csv t.csv --plot f.png"
    status, out, err = command(capsys, line)
    assert (status, err) == (0, "")
    assert "2016-02-08" in out
    assert pd.read_csv("t.csv")["F"].iloc[-1] == approx(1533.599828)
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


def test_a_users_own_class(capsys):
    assert "alarm" in command(capsys, "run own.py:Mine")[1]


def test_steps(capsys):
    status, out, _ = command(capsys, "steps SIR --solver euler rk4 --dt 1 0.5 --plot steps.png")
    assert status == 0
    assert "Cheapest within 0.001: RK4(dt=1.0)" in out


@pytest.mark.filterwarnings("always::epiframe.StepSizeWarning")
def test_a_warning_is_one_line(capsys):
    status, _, err = command(capsys, "run SIR --set gamma=3 --dt 1")
    assert (status, err.count("\n")) == (0, 1)
    assert err.startswith("epiframe: warning: The step of 1 overdraws I")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("run SIRR", "Did you mean"),
        ("run SIR --set bta=1", "Did you mean 'beta'"),
        ("run SIR --set beta", "NAME=VALUE"),
        ("run SIR --set beta=-1", "negative"),
        ("run SIR --days soon", "--days"),
        ("run SIR --start 03/04/2020", "ambiguous"),
        ("run SIR --solver rk5", "invalid choice"),
        ("run SIR --solver rk4", "--dt"),
        ("run SIR --solver lsoda --dt 1", "no fixed step"),
        ("run SIR --dt 0", "dt must be above 0"),
        ("run SIR --csv nowhere/t.csv", "no folder"),
        ("run SIR --plot f.docx", "docx"),
        ("run own.py", "own.py:MyModel"),
        ("run own.py:Min", "Did you mean 'Mine'"),
        ("run absent.py:Mine", "no Python file"),
        ("run broken.py:Mine", "SyntaxError"),
    ],
)
def test_a_mistake_gives_one_line_and_a_failure(capsys, line, message):
    status, _, err = command(capsys, line)
    assert status != 0
    assert err.count("\n") == 1
    assert message in err
