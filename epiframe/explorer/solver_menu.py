"""The solvers on offer: every public one that needs no more than a step."""

import importlib
import inspect
from collections.abc import Mapping

import attrs

from epiframe.explorer import ranges
from epiframe.explorer.dials import Dial, Value
from epiframe.explorer.literals import call, keywords, literal
from epiframe.simulation.solvers import Adaptive, Solver

ACCURATE = Adaptive()
_STEPS = (10, 20, 25, 50)


@attrs.frozen
class SolverChoice:
    """A class of solver, with the arguments that are not its defaults."""

    kind: type[Solver]
    arguments: Mapping[str, object]

    @property
    def solver(self) -> Solver:
        """The solver itself."""
        return self.kind(**self.arguments)

    @property
    def source(self) -> str:
        """The Python that makes it."""
        written = {name: literal(x, f"solver.{name}") for name, x in self.arguments.items()}
        return call(f"ef.{self.kind.__name__}", keywords(written))

    @property
    def is_accurate(self) -> bool:
        """Whether it holds its error as low as the accurate curve does."""
        solver = self.solver
        return getattr(solver, "rtol", 1.0) <= ACCURATE.rtol and not getattr(solver, "atol", None)


class SolverMenu:
    """The solvers by name, and dials for their step and tolerance."""

    def __init__(self, given: Solver, end: float) -> None:
        package = importlib.import_module("epiframe")
        public = [vars(package).get(name) for name in package.__all__]
        kinds = [x for x in public if isinstance(x, type) and issubclass(x, Solver)]
        self._given, own = given, next(kind for kind in type(given).__mro__ if kind in kinds)
        self.first = own.__name__
        offered = [x for x in kinds if x is own or (x is not Solver and _needs(x) <= {"dt"})]
        offered.sort(key=lambda x: ("rtol" not in _arguments(x), x.__name__))
        self.kinds = {kind.__name__: kind for kind in offered}
        usual = min(1.0, float(ranges.round_up((end or 100) / 100)))
        dt, rtol = getattr(given, "dt", usual), getattr(given, "rtol", ACCURATE.rtol)
        steps = ranges.in_decades(dt, (usual / 100, usual * 10), usual / 100, _STEPS)
        tolerances = ranges.in_decades(rtol, (1e-12, 0.1), 1e-12, [10])
        self.dials = {
            "dt": Dial("dt", "step", dt, steps, doc="Days from one step to the next"),
            "rtol": Dial("rtol", "tolerance", rtol, tolerances, doc="Error allowed in each step"),
        }

    def dials_for(self, name: str) -> list[Dial]:
        """List the dials that a solver reads."""
        return [dial for key, dial in self.dials.items() if key in _arguments(self.kinds[name])]

    def choice(self, name: str, values: Mapping[Dial, Value]) -> SolverChoice:
        """Set a solver up. The one that the user gave keeps its other arguments."""
        known = _arguments(kind := self.kinds[name])
        arguments = {key: getattr(self._given, key) for key in known if name == self.first}
        arguments |= {dial.key: values.get(dial, dial.value) for dial in self.dials_for(name)}
        return SolverChoice(kind, {k: x for k, x in arguments.items() if x != known[k].default})


def _arguments(kind: type[Solver]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(kind).parameters


def _needs(kind: type[Solver]) -> set[str]:
    return {name for name, x in _arguments(kind).items() if x.default is x.empty}
