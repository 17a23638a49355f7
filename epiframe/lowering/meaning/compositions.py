"""The operations that are written in terms of others, and so need no rules of their own."""

from collections.abc import Callable
from typing import Any

# Each is given a function that applies an operation, and then its own operands.
COMPOSITIONS: dict[str, Callable[..., Any]] = {
    "//": lambda do, x, y: do("floor", do("/", x, y)),
    "%": lambda do, x, y: do("-", x, do("*", y, do("//", x, y))),
    "ceil": lambda do, x: do("negative", do("floor", do("negative", x))),
    "trunc": lambda do, x: do("*", do("sign", x), do("floor", do("abs", x))),
    "sign": lambda do, x: do("-", do(">", x, 0), do("<", x, 0)),
    "square": lambda do, x: do("**", x, 2),
    "reciprocal": lambda do, x: do("/", 1, x),
    "clip": lambda do, x, low, high: do("minimum", do("maximum", x, low), high),
}
