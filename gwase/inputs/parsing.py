"""Every public function gets its arguments through the parsers of `arguments.py`.

So a flag, an energy with its unit or a list of bands means the same wherever it is given, and the
body of a function sees only plain, valid values.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, get_args

from gwase.inputs import values
from gwase.inputs.arguments import argument

P = ParamSpec("P")
R = TypeVar("R")
_OWN_TEXT = (str, values.path, values.file)  # a label or a file may be called "none"


def parses_arguments(function: Callable[P, R]) -> Callable[P, R]:
    """Parse the arguments that a call gives. Defaults, and further keywords, stay as they are."""
    parameters = inspect.signature(function).parameters
    positional = [name for name, x in parameters.items() if x.kind is x.POSITIONAL_OR_KEYWORD]
    parsers = {
        name: _parser(function.__qualname__, x)
        for name, x in parameters.items()
        if name not in ("self", "cls") and x.kind is not x.VAR_KEYWORD
    }
    call: Callable[..., R] = function

    def parsed(name: str, value: Any) -> Any:
        return values.parse(name, value, parsers[name]) if name in parsers else value

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        named = {name: parsed(name, value) for name, value in kwargs.items()}
        return call(*map(parsed, positional, args), *args[len(positional) :], **named)

    return wrapper if parsers else function


class ParsesArguments:
    """All public methods of the subclasses that gwase defines parse their arguments."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.partition(".")[0] != "gwase":  # a user's methods are not in the table
            return
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if isinstance(member, classmethod):
                setattr(cls, name, classmethod(parses_arguments(member.__func__)))
            elif inspect.isfunction(member):
                setattr(cls, name, parses_arguments(member))


def _parser(function: str, parameter: inspect.Parameter) -> values.Parser:
    """It takes None if the signature does."""
    parser = argument(function, parameter.name).parser
    if parameter.default is not None and type(None) not in get_args(parameter.annotation):
        return parser
    if parser in _OWN_TEXT:
        return lambda value: None if value is None else parser(value)
    return values.optional(parser)
