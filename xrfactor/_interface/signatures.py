"""Let a method take another function's keyword options, which are declared only there."""

import functools
import inspect
import re
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

# The body of a numpydoc section "Parameters". It ends before the next heading.
_PARAMETERS = re.compile(r"(?<=Parameters\n----------\n).*?(?=\n\n\S|\Z)", re.DOTALL)


def _entries(docstring: str) -> dict[str, str]:
    """Each parameter's entry in a docstring, by the first name in its heading."""
    section = _PARAMETERS.search(docstring)
    texts = re.split(r"\n(?=\S)", section[0]) if section else []
    return {re.split(r"[,\s]", text)[0]: text for text in texts}


def _whole_docstring(method: Any, source: Any, names: Collection[str]) -> str:
    """The method's docstring, or else the source's, with an entry for each of these parameters."""
    lent = inspect.cleandoc(source.__doc__ or "")
    own = inspect.cleandoc(method.__doc__ or lent)
    entries = _entries(lent) | _entries(own)
    section = "\n".join(entries[name] for name in names if name in entries)
    return _PARAMETERS.sub(lambda _: section, own)


def options_of(
    source: Callable[..., Any], only: Collection[str] = (), without: Collection[str] = ()
) -> Callable[[Method], Method]:
    """Give a method the source's options for its ``**options``, with their defaults and help."""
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
                    f"{method.__name__.lstrip('_')} has no option {unknown[0]!r}. Its options are "
                    f"{known}."
                )
            return inner(*args, **defaults | options)

        cast(Any, checked).__signature__ = whole
        checked.__doc__ = _whole_docstring(method, source, whole.parameters)
        return cast(Method, checked)

    return decorate
