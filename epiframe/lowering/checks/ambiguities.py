"""Decides which ambiguities about a model are worth a warning: those whose readings differ."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from epiframe.engine.evaluation import Evaluator, Floats
from epiframe.engine.graph import ONE, ZERO, Node, fold, in_order, operation, ratio
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.scope import Trial
from epiframe.lowering.dynamics.targets import Change
from epiframe.lowering.functions.evaluating import Caller, typical
from epiframe.lowering.functions.grouped_calls import OnTrial
from epiframe.lowering.meaning.quantities import Ambiguity
from epiframe.lowering.meaning.views import EACH
from epiframe.modeling.actions import Scale
from epiframe.modeling.assembly import describe
from epiframe.modeling.crossing import keeps_stage
from epiframe.modeling.expressions.built_in import is_clock
from epiframe.modeling.expressions.trees import Expression, Function, Name, Operation, walk

Ambiguities = Iterable[tuple[str, Ambiguity[Node]]]  # each with the part that it is about

_CHANGE_IN_SHARE = 0.05
_TRIALS = 8  # points


def messages(scope: ModelGraph, overrides: Mapping[int, Floats] | None = None) -> list[str]:
    """Word the ambiguities that hold at any point given by `overrides`, one of a kind a part."""
    if not (scope.ambiguities or scope.trials):
        return []
    found, values = dict[tuple[str, str], str](), typical(scope, overrides)
    for subject, ambiguity in scope.ambiguities:
        with _quietly():
            if ambiguity.evidence is None or (values(ambiguity.evidence) > 0).any():
                found.setdefault((subject, ambiguity.kind), f"{subject}: {ambiguity.message}")
    return [*found.values(), *of_functions(scope, values)]


def of_functions(scope: ModelGraph, values: Evaluator) -> list[str]:
    """Word the ambiguities of a model's Python functions at some of an evaluator's points."""
    found = dict[tuple[str, str], str]()
    for trial in scope.trials:
        with _quietly():
            for ambiguity in _found_on_trial(scope, trial, values):
                if ambiguity.evidence is None or (ambiguity.evidence > 0).any():
                    found.setdefault(
                        (trial.subject, ambiguity.kind), f"{trial.subject}: {ambiguity.message}"
                    )
    return list(found.values())


def of_expressions(scope: ModelGraph, rows: Evaluator | None = None) -> list[str]:
    """Word the ambiguities of expressions read from a result, and not those of its model."""
    scope.ambiguities = [
        x for x in scope.ambiguities if x[0].startswith("Expression") and x[1].kind != "size"
    ]
    scope.trials = [x for x in scope.trials if x.subject.startswith("Expression")]
    return list(dict.fromkeys([*messages(scope), *(of_functions(scope, rows) if rows else ())]))


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Leave it to the run to raise what a user's function raises, if it ever gets there."""
    with contextlib.suppress(Exception):
        yield


def _found_on_trial(
    scope: ModelGraph, trial: Trial, values: Evaluator
) -> Iterator[Ambiguity[Floats]]:
    for point in np.unique(np.linspace(0, values.points - 1, _TRIALS).astype(int)).tolist():
        reading, expression = OnTrial(scope, values, point), trial.expression
        found = reading.settled(
            reading.read(expression, trial.view), trial.view, trial.use, expression
        )
        yield from found.ambiguities
        is_whole = isinstance(expression, Function)
        if not (is_whole or np.allclose(found.value, reading.at_point(trial.node), 1e-9, 0, True)):
            yield Ambiguity(
                "function",
                f"{expression} joins a Python function to other terms, and takes it for one plain "
                "number, though it is people or differs between groups. Write all of it as one "
                "expression, or as one function.",
            )


def names_read(scope: ModelGraph, roots: Sequence[Node]) -> set[str]:
    """Call the Python functions under some nodes, and see which names they read."""
    if not any(root.is_opaque for root in roots):
        return set()
    values = typical(scope)
    for root in roots:
        with _quietly():
            values(root)
    paths = values.call.paths if isinstance(values.call, Caller) else ()
    return {name for _, names in paths for name in names}


def with_functions_opened(scope: ModelGraph, roots: Sequence[Node]) -> list[Node]:
    """Add to some nodes those of the names that their Python functions are seen to read."""
    return [*roots, *[scope.named(name, EACH) for name in names_read(scope, roots)]]


def of_amounts(scope: ModelGraph, amounts: Iterable[tuple[str, Change, Node]]) -> Ambiguities:
    """Question each `Scale` and `Set` whose amount goes on moving after it has been read."""
    for title, change, node in amounts:
        action, amount = change.action, change.amount
        if not isinstance(amount, Expression) or getattr(action, "follow", None) is not None:
            continue
        inside = in_order(with_functions_opened(scope, [node]))
        if isinstance(action, Scale):
            is_own = change.subject is not None and scope.named(change.subject.name, EACH) in inside
            if not is_own and any(
                scope.can_change(x) for x in inside if not (x.operands or x.is_opaque)
            ):
                message = (
                    f"{action!r} reads its factor once, at the start, though the factor moves. "
                    "Write follow=True to keep reading it, or follow=False for its first value."
                )
                yield title, Ambiguity("follow", message)
            continue
        own = {name: scope.named(name, EACH) for name in scope.definition.parameters}
        moving = [name for name, x in own.items() if x in inside and scope.is_on_a_clock(name, x)]
        # `Set("began", "t")` notes the time, and could mean nothing else.
        written = list(walk(scope.definition.by_name(amount)))
        is_sum = all(x.operator in "+-" for x in written if isinstance(x, Operation))
        names = [] if is_sum else [x.name for x in written if isinstance(x, Name)]
        moving += [name for name in names if is_clock(name, scope.definition.parts)]
        if moving:
            message = (
                f"{action!r} holds the value that it has at the start, though {moving[0]} moves "
                "with time. If that is meant, give the number. To move with it, use "
                "ef.Scale(target, factor), with follow=True if the factor moves."
            )
            yield title, Ambiguity("follow", message)


def of_stages(scope: ModelGraph) -> Ambiguities:
    """Question stages on one of several exits, where they change who leaves by which."""
    definition, ends = scope.definition, scope.layout.ends
    for name, flow in [(name, flow) for name, flow in definition.flows.items() if flow.stages > 1]:
        legs = definition.legs_of(name)
        source = ends[legs[0]].source
        exits = [definition.legs[n] for n in scope.layout.exits[source] if n not in legs]
        rivals = [
            str(x.name) for x in exits if x.rate is not None and not keeps_stage(x, definition)
        ]
        own, others = (fold("+", map(scope.pressure, names)) for names in (legs, rivals))
        if others is ZERO:
            continue
        plain, speed = ratio(own, own + others), own * flow.stages
        staged = operation("**", ratio(speed, speed + others), flow.stages)
        smaller = operation("minimum", plain, ONE - plain)
        message = (
            f"with stages, people must get through all {flow.stages} before {' or '.join(rivals)} "
            f"takes them, so fewer of them leave {source} this way than the rates suggest. For a "
            "branch with fixed shares, give one flow a dict of targets, as in {'R': 0.99, 'D': "
            "0.01}. For risks that do compete, write each stage as a compartment."
        )
        evidence = operation(">", plain - staged, smaller * _CHANGE_IN_SHARE + 1e-12)
        yield describe(flow), Ambiguity("stages", message, evidence)
