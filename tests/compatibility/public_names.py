"""A description of mest's public interface, to store with a release and to compare with one.

At a release: python -m tests.compatibility.public_names > tests/stored/interface-N.json
"""

import dataclasses
import importlib
import inspect
import json

MODULES = ["", ".datasets", ".equations", ".iv", ".learners", ".plots", ".verify"]
# The manuals of the first and the second release gave this class by its module.
OTHERS = ["mest.inference.fitting.Diagnostics", "mest.results.fit.Diagnostics"]
MADE_BY_USERS = {"GLM", "Network", "Nuisance", "Stack", "Study"}
OPERATORS = {"__bool__", "__call__", "__contains__", "__getitem__", "__iter__", "__len__"}


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def is_method(member):
    return inspect.isfunction(member) or inspect.ismethod(member)


def members(kind):
    """A class's public attributes, with the parameters of those that are methods."""
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [base for base in kind.__mro__ if base.__module__.startswith("mest")]
    names = {*fields, *(n for base in own for n in [*vars(base), *inspect.get_annotations(base)])}
    found = {name: getattr(kind, name, None) for name in names if not name.startswith("_")}
    described = {k: parameters(v) if is_method(v) else None for k, v in found.items()}
    return described | dict.fromkeys(names & OPERATORS)


def describe(thing):
    if inspect.ismodule(thing):
        return {}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    bases = [base.__name__ for base in thing.__mro__ if not base.__name__.startswith("_")]
    # A named tuple's constructor gives the order in which it unpacks.
    has_constructor = thing.__name__ in MADE_BY_USERS or issubclass(thing, tuple)
    made = {"parameters": parameters(thing)} if has_constructor else {}
    return {"members": members(thing), "bases": bases} | made


def flags():
    from mest.cli.arguments import make_parser

    (commands,) = (a.choices for a in make_parser()._actions if a.dest == "command")
    return {
        command: {"/".join(a.option_strings) or a.dest: repr(a.default) for a in parser._actions}
        for command, parser in commands.items()
    }


def public_interface():
    modules = [importlib.import_module(f"mest{name}") for name in MODULES]
    paths = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    things = {path: find(path) for path in paths + OTHERS}
    names = {path: describe(thing) for path, thing in things.items()}
    classes = {path: thing for path, thing in things.items() if inspect.isclass(thing)}
    for path, kind in classes.items():  # a base that users cannot name is free to go
        names[path]["bases"] = [
            base.__name__
            for base in kind.__mro__
            if base in classes.values() or base.__module__ in ("builtins", "collections.abc")
        ]
    return {"names": names, "flags": flags()}


def as_json(interface):
    """With a line for each name and each command, so that two records can be compared."""
    parts = []
    for part, entries in sorted(interface.items()):
        lines = [f'"{k}": {json.dumps(v, sort_keys=True)}' for k, v in sorted(entries.items())]
        parts.append(f'"{part}": {{\n' + ",\n".join(lines) + "\n}")
    return "{" + ",\n".join(parts) + "}"


if __name__ == "__main__":
    print(as_json(public_interface()))
