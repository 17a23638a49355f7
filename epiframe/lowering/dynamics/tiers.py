"""The people per day that each group gets of a supply which is handed out tier by tier."""

from collections.abc import Callable, Sequence

import attrs

from epiframe.engine.graph import ONE, ZERO, Node, fold, operation, over_groups, ratio

# Shares by who is there become stiff as a tier empties while people arrive. So once it holds less
# than this many days' arrivals, shares by who arrives take over. A fixed step uses its own length.
HANDOVER = 1e-3


@attrs.frozen(eq=False)
class Tiers:
    """What an allocation goes by. All but the supply is by group."""

    supply: Node
    masks: Sequence[Node]
    held: Node
    arriving: Node
    quota: Node | None  # this and `moved` are of the groups that are pooled with each
    moved: Node
    pooled: Callable[[Node], Node]

    def flowing(self, handover: Node) -> Node:
        """Hand the supply out continuously. A tier that is dry takes only for its arrivals."""
        left, given = self.supply, []
        for is_open in self._open(lambda test: operation("latch", test)):
            # Not floored: past empty, a trial step's shares stay smooth, and the event is found.
            held, arriving = self.held * is_open, _positive(self.arriving) * is_open
            people, arrivals = over_groups(held), over_groups(arriving)
            is_dry = operation("and", operation(">=", ZERO, people), operation(">", left, arrivals))
            is_dry = operation("latch", is_dry)
            nearness = _least(_positive(ONE - ratio(people, handover * arrivals)), ONE)
            passed = _least(left, arrivals) * operation("where", is_dry, ONE, nearness)
            rest = _positive(left - passed)
            drawn = operation("where", is_dry, ZERO, rest * ratio(held, people))
            given.append(passed * ratio(arriving, arrivals) + drawn)
            left = operation("where", is_dry, rest, ZERO)
        return fold("+", given)

    def one_by_one(self) -> Node:
        """Give the whole supply to the first tier with anybody in it."""
        left, given = self.supply, []
        for is_open in self._open(lambda test: test):
            people = over_groups(held := self.held * is_open)
            given.append(left * ratio(held, people))
            left = operation("where", people, ZERO, left)
        return fold("+", given)

    def in_steps(self, length: Node) -> Node:
        """Give no group more than it can take in one step, so that the rest goes on."""
        left, given = self.supply, []
        for is_open in self._open(lambda test: test):
            room = held = self.held * is_open
            if self.quota is not None:
                wanted = _positive(self.quota - self.moved)
                room = _least(held, wanted * ratio(held, self.pooled(held)))
            room = room / length
            first = _least(left * ratio(held, over_groups(held)), room)
            spare, unused = _positive(room - first), _positive(left - over_groups(first))
            given.append(first + spare * _least(ratio(unused, over_groups(spare)), ONE))
            left = _positive(left - over_groups(room))
        return fold("+", given)

    def _open(self, held_still: Callable[[Node], Node]) -> list[Node]:
        if self.quota is None:
            return list(self.masks)
        is_open = held_still(operation(">", self.quota, self.moved))
        return [mask * is_open for mask in self.masks]


def _positive(node: Node) -> Node:
    return operation("maximum", node, ZERO)


def _least(first: Node, second: Node) -> Node:
    return operation("minimum", first, second)
