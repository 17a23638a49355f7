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


@attrs.frozen(eq=False)
class Source:
    """A compartment with total flows out of it, among others that it may form a loop with."""

    held: Node
    demand: Node
    arriving: Node  # from all but the total flows of those others
    owed: Mapping[int, Node]  # the demand of the total flows to it, by the place of their source


def supplies(sources: Sequence[Source]) -> list[Node]:
    """Return, for each source, the share of its demand that is met."""
    shares = [ONE] * len(sources)
    for remaining in reversed(range(len(sources))):
        short = [_is_short(source, shares) for source in sources]
        shares = _solve(sources, short if remaining else [operation("latch", x) for x in short])
    if len(sources) == 1:
        return shares
    # A loop with nobody in it could otherwise clear by sending round people who do not exist.
    is_idle = operation(
        ">=", ZERO, fold("+", [source.held + source.arriving for source in sources])
    )
    return [operation("where", operation("latch", is_idle), ZERO, share) for share in shares]


def _is_short(source: Source, shares: list[Node]) -> Node:
    arriving = fold("+", [source.arriving, *[owed * shares[k] for k, owed in source.owed.items()]])
    is_empty = operation(">=", ZERO, source.held)
    return operation("and", is_empty, operation(">", source.demand * _SURELY_MORE, arriving))


def _solve(sources: Sequence[Source], short: list[Node]) -> list[Node]:
    """Solve: one that is short passes on what it gets, and the share of any other is 1."""
    pivots = [operation("where", x, s.demand, ONE) for s, x in zip(sources, short, strict=True)]
    given = [operation("where", x, s.arriving, ONE) for s, x in zip(sources, short, strict=True)]
    # Row i says: pivots[i] * share[i] = given[i] + the sum of rows[i][k] * share[k].
    rows = [
        {k: operation("where", x, owed, ZERO) for k, owed in source.owed.items()}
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
