"""The tracers of a fixed stay, which every other exit and change of group acts on as on people."""

from epiframe.engine.graph import ONE, ZERO, Node, fold
from epiframe.lowering.dynamics.flows import ModelGraph
from epiframe.lowering.dynamics.queues import Queue


def entering(scope: ModelGraph, queue: Queue) -> Node:
    """Return the people per day who begin a fixed stay."""
    outside, terms = scope.slots.weights(~queue.mask), []
    for passage, rate in zip(scope.layout.passages, scope.rates, strict=True):
        if passage.target == queue.block:
            is_within = passage.source == queue.block and not passage.is_timed
            terms.append(scope.arrivals(passage, rate * outside if is_within else rate))
    return fold("+", terms) * scope.slots.weights(queue.mask)


def changes_of_tracers(scope: ModelGraph, queue: Queue) -> list[Node]:
    """Return the change per day in the shares who are left, and then in those who are new."""
    if scope.is_stochastic:
        return [ZERO] * (2 * queue.series)
    exits = [x for x in scope.layout.passages if x.source == queue.block]
    exits = [x for x in exits if not (x.is_timed or x.is_total)]
    inside, new, changes = scope.slots.weights(queue.mask), entering(scope, queue), []
    for place in range(2 * queue.series):
        tracer, gain = scope.signed_cells(queue.first_tracer + place), ZERO
        if place < queue.series:
            tracer = (tracer - ONE) * inside
        else:
            gain = new * scope.slots.weights(queue.at_place(place - queue.series))
        rates = [scope.rate_per_person(passage) * tracer for passage in exits]
        pairs = zip(exits, rates, strict=True)
        gains = [scope.arrivals(x, rate) for x, rate in pairs if x.target == queue.block]
        changes.append((fold("+", [gain, *gains]) - fold("+", rates)) * inside)
    return changes
