"""How much of their demand the total flows out of empty compartments get.

Where total flows form a loop, what each compartment can pass on depends on the others. That is the
problem of clearing debts among banks, and Eisenberg and Noe's algorithm (2001) solves it: suppose
that all are paid in full, find who then falls short, solve for those, and repeat.
"""

from collections.abc import Mapping, Sequence

import attrs

from epiframe.engine.graph import ONE, ZERO, Node, fold, operation, ratio

# An empty source stays empty until arrivals exceed demand by more than rounding could explain.
_SURELY_MORE = 1 + 1e-9
_LEAST_DEMAND = 1e-120


@attrs.frozen(eq=False)
class Source:
    """A compartment with total flows out of it, among others that it may form a loop with."""

    held: Node
    demands: Sequence[Node]
    arriving: Node  # from all but the total flows of those others
    owed: Mapping[int, Node]  # the demand of the total flows to it, by the place of their source


@attrs.frozen(eq=False)
class Ration:
    """Whether a source falls short, and if so the share of its demand that is met."""

    is_short: Node
    share: Node

    def met(self, demand: Node) -> Node:
        """Return how much of one flow's demand is met."""
        return operation("where", self.is_short, _some(demand) * self.share, demand)


def _some(demand: Node) -> Node:
    """Keep a demand from vanishing, so that a source stays empty while it is held short."""
    return operation("maximum", demand, _LEAST_DEMAND)


def rations(sources: Sequence[Source]) -> list[Ration]:
    """Work out how much of each source's demand is met."""
    shares = [ONE] * len(sources)
    for remaining in reversed(range(len(sources))):
        short = [_is_short(source, shares) for source in sources]
        short = short if remaining else [operation("latch", x) for x in short]
        shares = _solve(sources, short)
    if len(sources) > 1:
        # A loop with nobody in it could otherwise clear by sending round people who do not exist.
        people = fold("+", [source.held + source.arriving for source in sources])
        is_idle = operation("latch", operation(">=", ZERO, people))
        shares = [operation("where", is_idle, ZERO, share) for share in shares]
    return [Ration(*pair) for pair in zip(short, shares, strict=True)]


def _owed(is_short: Node, demand: Node) -> Node:
    return operation("where", is_short, _some(demand), demand)


def _is_short(source: Source, shares: list[Node]) -> Node:
    arriving = fold("+", [source.arriving, *[owed * shares[k] for k, owed in source.owed.items()]])
    is_empty = operation(">=", ZERO, source.held)
    is_wanted = operation(">", fold("+", source.demands) * _SURELY_MORE, arriving)
    return operation("and", is_empty, is_wanted)


def _solve(sources: Sequence[Source], short: list[Node]) -> list[Node]:
    """Solve: one that is short passes on what it gets, and the share of any other is 1."""
    demands = [fold("+", map(_some, source.demands)) for source in sources]
    pivots = [operation("where", x, demand, ONE) for demand, x in zip(demands, short, strict=True)]
    given = [operation("where", x, s.arriving, ONE) for s, x in zip(sources, short, strict=True)]
    # Row i says: pivots[i] * share[i] = given[i] + the sum of rows[i][k] * share[k].
    rows = [
        {k: operation("where", x, _owed(short[k], owed), ZERO) for k, owed in source.owed.items()}
        for source, x in zip(sources, short, strict=True)
    ]
    for done, pivot_row in enumerate(rows):
        for later in range(done + 1, len(rows)):
            if done not in rows[later]:
                continue
            factor = ratio(rows[later].pop(done), pivots[done])
            given[later] = given[later] + factor * given[done]
            for k, entry in pivot_row.items():
                if k == later:
                    pivots[later] = pivots[later] - factor * entry
                else:
                    rows[later][k] = rows[later].get(k, ZERO) + factor * entry
    shares: dict[int, Node] = {}
    for place in reversed(range(len(rows))):
        owed = [entry * shares[k] for k, entry in rows[place].items()]
        shares[place] = ratio(fold("+", [given[place], *owed]), pivots[place])
    return [shares[place] for place in range(len(rows))]
