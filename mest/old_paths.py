"""Where classes lived in the first release. Pickles of format 1 name them by those paths."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# By module that no longer exists, the new home of each of its classes.
MOVED: dict[str, dict[str, str]] = {
    "mest.inference": {},
    "mest.inference.bootstrap": {"Bootstrap": "mest.results.estimates"},
    "mest.inference.deferred": {"Deferred": "mest.results.deferred"},
    "mest.inference.estimates": {"Estimates": "mest.results.estimates"},
    "mest.inference.fitting": dict.fromkeys(["Diagnostics", "Fit"], "mest.results.fit"),
    "mest.inference.layout": dict.fromkeys(["Layout", "Slot"], "mest.binding.layout"),
    "mest.inference.overidentified": {"GMMFit": "mest.fitting.gmm"},
    "mest.inference.simulation": {"Simulation": "mest.fitting.simulate"},
    "mest.inference.slips": {"Report": "mest.verify.mistakes"},
    "mest.inference.solving": {"Solution": "mest.fitting.solve"},
    "mest.inference.wald": {"Test": "mest.results.wald"},
    "mest.inference.weak_sets": {"ConfidenceSet": "mest.results.weak_sets"},
    "mest.iv.effect": {
        "Effect": "mest.study.effect",
        "FirstStage": "mest.study.first_stage",
        "IVResult": "mest.study.effect",
    },
    "mest.iv.overlap": {"BalancedEffect": "mest.study.diagnostics.balance"},
    "mest.study.follow_up": {"Steps": "mest.iv.survival.follow_up"},  # a tuple, pickled by its path
}


class _OldModules(MetaPathFinder, Loader):
    """Makes a stand-in for a module that has gone, when something asks for it."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=not MOVED[name]) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for name, home in MOVED[module.__name__].items():
            setattr(module, name, getattr(importlib.import_module(home), name))


def install() -> None:
    """Let the old paths be imported."""
    # First, so that it is not hidden by a folder of stale bytecode left from an earlier release.
    sys.meta_path.insert(0, _OldModules())
