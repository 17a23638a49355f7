"""What every analysis shares: it is of a model as it stands on day 0, without interventions."""

from collections.abc import Iterable

from epiframe.engine.graph import in_order
from epiframe.errors import listing, warn
from epiframe.lowering.checks import ambiguities, populations
from epiframe.lowering.checks.bounds import check_numbers
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.functions.evaluating import evaluator
from epiframe.lowering.meaning.views import EACH
from epiframe.modeling.definition import Definition


def lowered(definition: Definition) -> ModelGraph:
    """Lower a model, check its numbers, and warn of what a run would."""
    scope = ModelGraph(definition)
    scope.lower_everything()
    check_numbers(scope, evaluator(scope))
    scope.ambiguities += populations.of_model(scope, is_stochastic=False)
    for message in ambiguities.messages(scope):
        warn(message)
    return scope


def warn_if_moving(scope: ModelGraph, flows: Iterable[str], what: str) -> None:
    """Warn if the rate of any of some flows moves with time."""
    rates = {
        name: ambiguities.with_functions_opened(scope, [scope.pressure(name)]) for name in flows
    }
    moving = [name for name, nodes in rates.items() if any(map(scope.is_scheduled, nodes))]
    if not moving:
        return
    inside = set(in_order([node for name in moving for node in rates[name]]))
    own = {name: scope.named(name, EACH) for name in scope.definition.parameters}
    parameters = [
        name
        for name, node in own.items()
        if node in inside
        and any(map(scope.is_scheduled, ambiguities.with_functions_opened(scope, [node])))
    ]
    names = parameters or list(dict.fromkeys(map(scope.definition.declared_name, moving)))
    is_walk = any(walk.parameter == names[0] for walk in scope.definition.walks)
    warn(
        f"{what} is for {listing(names)} as on day 0, though it moves with time, and the model may "
        f"behave quite otherwise. For that day's value, or for its mean, give the number, as in "
        f"model.replace({names[0]}={'ef.Parameter(...)' if is_walk else '...'}). For what really "
        "happens, simulate it and read result.rt."
    )
