"""The command."""

import errno
import io
import os
import sys
import types

import pandas as pd
import pytest
from pytest import approx

import epiframe as ef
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
    (tmp_path / "broken.json").write_text("{")


def test_models_and_help(capsys):
    listed = command(capsys, "models")[1]
    assert "kappa=6" in listed
    assert listed.count("\n") == 2 * len(ef.models.__all__)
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


def test_a_model_file(capsys, tmp_path):
    alarm = ef.Intervention(ef.Scale("beta", 0.5), when="I > 100", name="alarm")
    ef.save(ef.models.SIR(), "own.JSON", [alarm])
    status, out, _ = command(capsys, "run own.JSON --set gamma=0.2 --csv t.csv")
    assert (status, "alarm" in out) == (0, True)
    expected = ef.simulate(ef.models.SIR(gamma=0.2), 100, [alarm])["R"]
    assert list(pd.read_csv("t.csv")["R"]) == approx(list(expected))
    assert main(["steps", str(tmp_path / "own.JSON"), "--solver", "rk4", "--dt", "1", "0.5"]) == 0
    assert "SIR has" in command(capsys, "run own.JSON --set bta=1")[2]


def test_explore_passes_on_what_it_was_given(capsys, monkeypatch):
    calls = []
    explorer = types.SimpleNamespace(serve=lambda *given, **named: calls.append((given, named)))
    monkeypatch.setitem(sys.modules, "epiframe.explorer", explorer)
    line = "explore own.py:Mine --days 9 --set beta=1 --dt 2 --start 2021-03-01 --port 8123"
    assert command(capsys, "explore SIR")[0] == command(capsys, f"{line} --no-browser")[0] == 0
    (plain, usual), ((model, until), named) = calls
    assert (plain[1], usual["port"], usual["open_browser"], "solver" in usual) == (
        100,
        0,
        True,
        False,
    )
    assert (model.beta.value, until, named.pop("source")[0]) == (1, 9, "own.py:Mine")
    assert repr(named.pop("solver")) == "Euler(dt=2.0)"
    assert named == {"start": "2021-03-01", "port": 8123, "open_browser": False}


def test_steps(capsys):
    status, out, _ = command(capsys, "steps SIR --solver euler rk4 --dt 1 0.5 --plot steps.png")
    assert status == 0
    assert "Cheapest within 0.001: RK4(dt=1.0)" in out


@pytest.fixture
def as_on_windows(monkeypatch):
    """Return a function that makes standard output a Windows pipe, and gives its bytes."""

    def redirect():
        monkeypatch.setattr(os, "linesep", "\r\n")
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n"))
        return sys.stdout.buffer

    return redirect


@pytest.mark.parametrize("line", ["run SIR --days 2", "steps SIR --solver euler --dt 1 0.5"])
def test_csv_lines_end_once_on_windows(as_on_windows, line):
    written = as_on_windows()
    assert main(f"{line} --csv -".split()) == 0
    assert written.getvalue().count(b"\r") == written.getvalue().count(b"\r\n") >= 3


def test_a_result_written_to_a_text_stream_ends_its_lines_once(as_on_windows):
    written = as_on_windows()
    ef.simulate(ef.models.SIR(), 2).to_csv(sys.stdout)
    sys.stdout.flush()
    assert written.getvalue().count(b"\r") == 4


@pytest.mark.parametrize(("option", "name"), [("--csv -", "Ω".encode()), ("", rb"\u03a9")])
def test_a_name_that_windows_cannot_encode(as_on_windows, tmp_path, option, name):
    (tmp_path / "greek.py").write_text(f"{OWN_MODEL}    Ω = ef.Compartment(1)", encoding="utf-8")
    written = as_on_windows()
    assert main(f"run greek.py:Mine --days 2 {option}".split()) == 0
    assert name in written.getvalue()


@pytest.mark.parametrize(("platform", "code"), [("linux", errno.EPIPE), ("win32", errno.EINVAL)])
def test_a_reader_that_has_had_enough_is_no_error(monkeypatch, tmp_path, platform, code):
    def refuse(_):
        raise OSError(code, os.strerror(code))

    with (tmp_path / "pipe").open("w") as pipe, monkeypatch.context() as patch:
        patch.setattr(pipe, "write", refuse)
        patch.setattr(sys, "stdout", pipe)
        patch.setattr(sys, "platform", platform)
        assert main(["models"]) == 0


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
        ("run absent.json", "No such file"),
        ("run broken.json", "broken.json: this is not JSON at line 1"),
        ("run model.yaml", "ends in one of .json"),
        ("explore SIR --port 70000", "up to 65535"),
    ],
)
def test_a_mistake_gives_one_line_and_a_failure(capsys, line, message):
    status, _, err = command(capsys, line)
    assert status != 0
    assert err.count("\n") == 1
    assert message in err
