"""What every public function does with its keywords before it runs."""

from __future__ import annotations

import functools
import inspect
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from hdfe_iols._errors import InputError, nearest

Function = TypeVar("Function", bound=Callable[..., Any])


class UnknownOptionError(InputError, TypeError):
    """Python raises TypeError for an unknown keyword, and callers may expect either."""


def public(advice: Mapping[str, str] | None = None) -> Callable[[Function], Function]:
    """Refuse an unknown option with a remedy, and default `context` to the caller's names.

    `advice` maps the options of other packages to a sentence that says what to write here. Any
    other unknown option is answered with the nearest of the function's own.
    """

    def decorate(function: Function) -> Function:
        known = inspect.signature(function).parameters

        @functools.wraps(function)
        def call(*positional: Any, **keywords: Any) -> Any:
            for name in keywords:
                if name not in known:
                    remedy = (
                        f" {advice[name]}" if advice and name in advice else nearest(name, known)
                    )
                    raise UnknownOptionError(f"{function.__name__} has no option {name!r}.{remedy}")
            if "context" in known and not isinstance(keywords.get("context"), Mapping):
                caller = sys._getframe(1)
                keywords["context"] = ChainMap(caller.f_locals, caller.f_globals)
            return function(*positional, **keywords)

        return cast(Function, call)

    return decorate
