"""A description of mest's public interface, to store with a release and to compare with one."""

import dataclasses
import importlib
import inspect

MODULES = ["", ".datasets", ".equations", ".iv", ".learners", ".plots", ".verify"]
# The manual of the first release gave this class by its module.
OTHERS = ["mest.inference.fitting.Diagnostics"]


def find(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """A class's public attributes, with the parameters of those that are methods."""
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = [base for base in kind.__mro__ if base.__module__.startswith("mest")]
    names = {*fields, *(name for base in own for name in vars(base))}
    found = {name: getattr(kind, name, None) for name in names if not name.startswith("_")}
    return {k: parameters(v) if inspect.isfunction(v) else None for k, v in found.items()}


def describe(thing):
    if inspect.ismodule(thing):
        return {}
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)}
    bases = [base.__name__ for base in thing.__mro__ if not base.__name__.startswith("_")]
    is_made_by_users = thing.__module__.startswith("mest.learners")
    made = {"parameters": parameters(thing)} if is_made_by_users else {}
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
    return {"names": {path: describe(find(path)) for path in paths + OTHERS}, "flags": flags()}
