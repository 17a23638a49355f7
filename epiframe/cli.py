"""The `epiframe` command."""

import argparse
import errno
import importlib.util
import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from epiframe import __version__, models
from epiframe.convergence.study import step_size_study
from epiframe.errors import ModelError, SimulationError, listing, unknown
from epiframe.model import Model, definition_of
from epiframe.simulation import solvers
from epiframe.simulation.simulator import simulate
from epiframe.simulation.solvers import Solver
from epiframe.storage.model_files.files import load

_WITH_STEP = {
    "euler": solvers.Euler,
    "heun": solvers.Heun,
    "rk4": solvers.RK4,
    "backwardeuler": solvers.BackwardEuler,
    "trapezoid": solvers.Trapezoid,
    "patankar": solvers.Patankar,
    "chainbinomial": solvers.ChainBinomial,
}
_WITHOUT_STEP = {
    "adaptive": solvers.Adaptive,
    "stiff": solvers.Stiff,
    "lsoda": solvers.LSODA,
    "gillespie": solvers.Gillespie,
}
_SOLVERS: dict[str, Callable[..., Solver]] = {**_WITHOUT_STEP, **_WITH_STEP}
_UNFORGIVING = ("strict", "surrogateescape")
_EXAMPLES = """examples:
  epiframe run SIRF --days 30 --set kappa=4 --start 2016-01-09 --plot outbreak.png
  epiframe run my_models.py:Hospital --solver rk4 --dt 0.5 --csv hospital.csv
  epiframe steps FluSeason --days 200 --solver euler rk4 --dt 1 0.5 0.25
  epiframe explore hospital.json --days 365"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"epiframe: error: {message}. See {self.prog} --help.\n")


def _solver_name(text: str) -> str:
    return text.lower().replace("-", "").replace("_", "")


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**16):
        raise argparse.ArgumentTypeError(f"a port is a whole number up to 65535, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="epiframe",
        description="Run compartmental epidemic models. Time is in days.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="{models,run,steps,explore}"
    )
    summaries = {
        "models": "list the built-in models",
        "run": "simulate a model, and print its dated table",
        "steps": "measure the error and cost of solvers at several step sizes",
        "explore": "open a model in the browser, with sliders",
    }
    made = {
        name: commands.add_parser(name, help=text, description=text)
        for name, text in summaries.items()
    }
    for command in (made["run"], made["steps"], made["explore"]):
        add = command.add_argument
        add(
            "model",
            help="a built-in name, a model file (.json, .xml or .sbml), or file.py:Class (which is "
            "run as Python)",
        )
        add("--days", type=float, default=100, help="how long to run (default: 100)")
        add("--start", metavar="DATE", help="the date of day 0, as 2020-03-01")
        add(
            "--set",
            metavar="NAME=VALUE",
            action="extend",
            nargs="+",
            default=[],
            help="change a parameter or an initial value",
        )
        add("--seed", type=int, help="for a stochastic solver")
    for command in (made["run"], made["steps"]):
        add = command.add_argument
        add("--csv", metavar="FILE", help="write the table to a file, or for - to standard output")
        add("--plot", metavar="FILE", help="save a figure, as .png, .pdf or .svg")
    choice: dict[str, Any] = {"type": _solver_name, "choices": list(_SOLVERS)}
    for command in (made["run"], made["explore"]):
        add = command.add_argument
        add("--solver", help="adaptive by default, or euler if --dt is given", **choice)
        add("--dt", type=float, help="the step of a fixed-step solver")
    add = made["explore"].add_argument
    add("--port", type=_port, default=0, help="on this computer only (default: any that is free)")
    add("--no-browser", action="store_true", help="print the address, and open nothing")
    add = made["steps"].add_argument
    add(
        "--solver",
        "--solvers",
        action="extend",
        nargs="+",
        help="default: euler heun rk4",
        **choice,
    )
    add("--dt", "--steps", type=float, action="extend", nargs="+", help="default: five halvings")
    add(
        "--tolerance",
        type=float,
        default=1e-3,
        help="the error to recommend a step for (default: 0.001)",
    )
    return parser


def _find_model(reference: str) -> Model:
    if Path(reference.rpartition(":")[2]).suffix not in ("", ".py"):
        return load(reference)
    path, _, name = reference.rpartition(":")
    if reference.endswith(".py"):
        raise ModelError(f"Name the class too, as {reference}:MyModel.")
    if path:
        namespace, owner = _run_file(Path(path)), path
    else:
        namespace, owner = {known: getattr(models, known) for known in models.__all__}, "epiframe"
        name = {known.lower(): known for known in namespace}.get(name.lower(), name)
    found = {
        key: value
        for key, value in namespace.items()
        if isinstance(value, Model) or (isinstance(value, type) and issubclass(value, Model))
    }
    if name not in found:
        raise ModelError(unknown("model", name, found, owner))
    model = found[name]
    return model if isinstance(model, Model) else model()


def _run_file(path: Path) -> dict[str, object]:
    specification = importlib.util.spec_from_file_location("epiframe_user_model", path)
    if not path.is_file() or specification is None or specification.loader is None:
        raise ModelError(f"There is no Python file {str(path)!r}.")
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    sys.path.insert(0, str(path.resolve().parent))
    try:
        specification.loader.exec_module(module)
    except Exception as error:
        raise ModelError(f"{path} failed: {type(error).__name__}: {error}") from error
    return vars(module)


def _with_settings(model: Model, settings: Sequence[str]) -> Model:
    values: dict[str, Any] = {}
    known = [*model.parameters, *model.compartments]
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not text:
            raise ModelError(f"--set takes NAME=VALUE, as beta=0.3, not {setting!r}.")
        if name not in known:
            raise ModelError(f"--set: {unknown('name', name, known, definition_of(model).title)}")
        try:
            values[name] = float(text)
        except ValueError:
            values[name] = text
    return model.replace(**values)


def _solver(name: str | None, dt: float | None) -> Solver:
    name = name or ("adaptive" if dt is None else "euler")
    if name in _WITH_STEP and dt is None:
        raise ModelError(f"--solver {name} needs a step: add --dt 0.1.")
    if name in _WITHOUT_STEP and dt is not None:
        raise ModelError(f"--solver {name} has no fixed step. --dt is for {listing(_WITH_STEP)}.")
    return _SOLVERS[name]() if dt is None else _SOLVERS[name](dt)


def _list_models() -> None:
    for name in models.__all__:
        model = getattr(models, name)()
        values = [f"{key}={part.initial:g}" for key, part in model.compartments.items()]
        values += [f"{key}={part.value:.4g}" for key, part in model.parameters.items()]
        summary = str(model.__doc__).partition("\n")[0]
        print(f"{name:<18} {summary}\n{'':<18} {' '.join(values)}")


def _destination(csv: str) -> Any:
    """Give standard output a file's bytes: as text, Windows would re-encode them and add a CR."""
    if csv != "-":
        return csv
    sys.stdout.flush()
    return getattr(sys.stdout, "buffer", sys.stdout)


def _run(arguments: argparse.Namespace, model: Model, options: dict[str, Any]) -> Any:
    result = simulate(
        model, arguments.days, solver=_solver(arguments.solver, arguments.dt), **options
    )
    if arguments.csv:
        result.to_csv(_destination(arguments.csv))
    if arguments.csv != "-":
        print(result.states.to_string(max_rows=12), result.summary().to_string(), sep="\n\n")
        if len(result.events):
            print(f"\n{result.events.to_string()}")
        if result.seed is not None:
            print(f"\nseed: {result.seed}")
    return result


def _steps(arguments: argparse.Namespace, model: Model, options: dict[str, Any]) -> Any:
    chosen = arguments.solver and [_SOLVERS[name] for name in arguments.solver]
    study = step_size_study(model, arguments.days, chosen, arguments.dt, **options)
    if arguments.csv:
        study.table.to_csv(_destination(arguments.csv))
    if arguments.csv != "-":
        print(study.table.to_string(float_format="{:.3g}".format), end="\n\n")
        try:
            print(
                f"Cheapest within {arguments.tolerance:g}: {study.recommend(arguments.tolerance)}"
            )
        except ModelError as error:
            print(error)
    return study


def _explore(arguments: argparse.Namespace, model: Model, options: dict[str, Any]) -> None:
    if arguments.solver or arguments.dt is not None:
        options["solver"] = _solver(arguments.solver, arguments.dt)
    given = {name: value for name, value in options.items() if value is not None}
    serve = importlib.import_module("epiframe.explorer").serve  # slow to import, and an extra
    serve(
        model, arguments.days, port=arguments.port, open_browser=not arguments.no_browser, **given
    )


def _execute(arguments: argparse.Namespace) -> None:
    if arguments.command == "models":
        _list_models()
        return
    model = _with_settings(found := _find_model(arguments.model), arguments.set)
    options = {"start": arguments.start, "seed": arguments.seed}
    if arguments.command == "explore":
        _explore(arguments, model, options | {"source": (arguments.model, found)})
        return
    for path in filter(None, (arguments.csv, arguments.plot)):
        if not Path(path).parent.is_dir():
            raise ModelError(
                f"Cannot write {path!r}: there is no folder {str(Path(path).parent)!r}."
            )
    drawable = (_run if arguments.command == "run" else _steps)(arguments, model, options)
    if arguments.plot:
        import matplotlib.pyplot as plt  # noqa: PLC0415 (slow to import)

        plt.switch_backend("agg")
        drawable.plot()
        plt.savefig(arguments.plot, dpi=150)


def _say(kind: str, message: object) -> None:
    print(f"epiframe: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _is_broken_pipe(error: Exception) -> bool:
    """Tell whether whoever was reading, such as `head`, has had enough."""
    is_invalid = isinstance(error, OSError) and (error.errno, error.filename) == (
        errno.EINVAL,
        None,
    )
    return isinstance(error, BrokenPipeError) or (is_invalid and sys.platform == "win32")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in _UNFORGIVING:
        sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows has no β
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            _execute(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except (ValueError, SimulationError, OSError) as error:
        if not _is_broken_pipe(error):
            _say("error", error)
            return 1
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:  # noqa: BLE001 (a function in the user's own file can raise anything)
        _say("error", f"{type(error).__name__}: {error}")
        return 1
    return 0
