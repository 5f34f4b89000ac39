"""The random generators that a function can reach, found without a search of the whole heap."""

from __future__ import annotations

import gc
import random
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType

import numpy as np

_GENERATORS = np.random.Generator, np.random.RandomState, random.Random
# These draw from no generator of their own but the global streams.
_LIBRARIES = {"mest", "jax", "jaxlib", "numpy", "scipy", "pandas", *sys.stdlib_module_names}


def generators_of(function: object) -> list[object]:
    """Those in its closure, its arguments and the globals that it names, and so on from those.

    The global streams are always among them.
    """
    found: list[object] = [np.random.mtrand._rand, random.random.__self__]  # type: ignore[attr-defined]
    seen: dict[int, object] = {}
    waiting = [function]
    while waiting:
        if id(thing := waiting.pop()) in seen:
            continue
        seen[id(thing)] = thing
        if isinstance(thing, _GENERATORS):
            found.append(thing)
        else:
            waiting.extend(_parts_of(thing))
    return [one for one in found if not isinstance(one, random.SystemRandom)]


def _parts_of(thing: object) -> Iterator[object]:
    if isinstance(thing, FunctionType):
        yield from (thing.__closure__, thing.__defaults__, thing.__kwdefaults__, vars(thing))
        if _is_users(thing.__module__):
            names = set(_names_in(thing.__code__))
            yield from (thing.__globals__[name] for name in names & thing.__globals__.keys())
    elif isinstance(thing, ModuleType):
        if _is_users(thing.__name__):
            yield from (value for name, value in vars(thing).items() if not name.startswith("__"))
    elif not isinstance(thing, type) or _is_users(thing.__module__):
        yield from gc.get_referents(thing)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _is_users(module: str) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES
