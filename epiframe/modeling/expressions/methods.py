"""Methods of a model that return an expression, and the symbols that they build it from."""

import inspect
from collections.abc import Callable
from typing import Any

import attr

from epiframe.errors import ModelError
from epiframe.modeling.expressions.trees import Expression, Name, as_expression
from epiframe.pickling import stored


@stored("symbol")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Symbol(Name):
    """A part as a method sees it. It shows no value, since an instance may give it another."""

    _is_compared_by_value = True

    def to(self, target: Expression | str | None) -> Expression:
        """Return one branch of this flow."""
        return as_expression(f"{self.name}.to({str(target)!r})")


@stored("method")
@attr.s(auto_attribs=True, eq=False, repr=False)
class Method(Symbol):
    """A method to be called for its expression. In its class body, it stands for that part."""

    function: Callable[[Any], object]

    def __set_name__(self, owner: type, name: str) -> None:
        if not self.name.isidentifier():  # a lambda has no name of its own
            vars(self)["name"] = name


def expression(method: Callable[[Any], object]) -> Any:
    """Turn a method of a model into a named expression, or into an inherited part's value or rate.

    The method is called once, when the class is made, and what it returns is compiled. In it,
    ``self.gamma`` stands for that part, whatever value it is given later, and ``super().beta`` is
    the value that the method replaces.

    Examples
    --------
    >>> import epiframe as ef
    >>> class Cautious(ef.models.SIR):
    ...     @ef.expression
    ...     def beta(self):
    ...         return super().beta * ef.exp(-5 * self.I / ef.N)
    >>> Cautious().beta.value
    0.5 * exp(-5 * I / N)
    """
    try:
        inspect.signature(method).bind(None)
    except (TypeError, ValueError):
        raise ModelError(
            "@ef.expression goes straight above a method that takes only self, not "
            f"{getattr(method, '__qualname__', method)!r}."
        ) from None
    return Method(getattr(method, "__name__", ""), method)
