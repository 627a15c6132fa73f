"""Let a method take another function's keyword options, which are declared only there."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


def options_of(
    source: Callable[..., Any], only: Collection[str] = (), without: Collection[str] = ()
) -> Callable[[Method], Method]:
    """The method's ``**options`` become these, with their defaults, in calls and in its help."""
    offered = inspect.signature(source).parameters.values()
    taken = [
        each for each in offered if each.kind is each.KEYWORD_ONLY and each.name not in without
    ]
    taken = [each for each in taken if each.name in only or not only]

    def decorate(method: Method) -> Method:
        own = inspect.signature(method)
        kept = [each for each in own.parameters.values() if each.kind is not each.VAR_KEYWORD]
        whole = own.replace(parameters=kept + taken)
        inner = inspect.unwrap(method)  # these decorators may be stacked
        defaults = {
            each.name: each.default for each in kept + taken if each.kind is each.KEYWORD_ONLY
        }

        @functools.wraps(method)
        def checked(*args: Any, **options: Any) -> Any:
            if unknown := [name for name in options if name not in whole.parameters]:
                known = ", ".join(list(whole.parameters)[1:])
                raise TypeError(
                    f"{method.__name__} has no option {unknown[0]!r}. Its options are {known}."
                )
            return inner(*args, **defaults | options)

        cast(Any, checked).__signature__ = whole
        return cast(Method, checked)

    return decorate
