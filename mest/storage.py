"""How results are pickled: as plain values, which one stable function makes into objects again.

A pickle of format 2 names `mest.storage.restore` and no class, so classes are free to move. It
holds pandas objects as arrays and labels, so it does not depend on pandas' internals either.
"""

from __future__ import annotations

import importlib
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mest import errors

FORMAT = 2

# The name that a pickle knows each class by, which never changes, and where the class is now.
KINDS = {
    "Absorbed": "results.absorbed:Absorbed",
    "AsymptoticReport": "verify.large_samples:AsymptoticReport",
    "BalancedEffect": "study.diagnostics.balance:BalancedEffect",
    "Blend": "learners.stacking:_Blend",
    "Bootstrap": "results.estimates:Bootstrap",
    "Category": "data.design:Category",
    "CausalScore": "iv.exclusion.scoring:_CausalScore",
    "Combination": "iv.synthetic.combiner:Combination",
    "ComplierSurvival": "iv.survival.result:ComplierSurvival",
    "ConditionalEffect": "iv.doubly_robust.conditional:ConditionalEffect",
    "ConfidenceSet": "results.weak_sets:ConfidenceSet",
    "Constant": "learners.task:Constant",
    "Deferred": "results.deferred:Deferred",
    "Density": "iv.doubly_robust.strata:Density",
    "Design": "data.design:Design",
    "Diagnostics": "results.fit:Diagnostics",
    "Discontinuity": "iv.discontinuity.estimator:Discontinuity",
    "DoublyRobustEffect": "iv.doubly_robust.result:DoublyRobustEffect",
    "Effect": "study.effect:Effect",
    "Estimates": "results.estimates:Estimates",
    "Exclusion": "iv.exclusion.result:Exclusion",
    "Factor": "data.formula.factor:Factor",
    "BiasComponents": "iv.imbalance:BiasComponents",
    "Bounds": "iv.balke_pearl:Bounds",
    "FirstStage": "study.first_stage:FirstStage",
    "Fit": "results.fit:Fit",
    "FittedEstimator": "learners.adapter:_Fitted",
    "FittedGLM": "learners.glm:_Linear",
    "FittedNetwork": "learners.network:_Trained",
    "Formula": "data.formula.formula:Formula",
    "FormulaOfFormat1": "data.formula.stored_formula:StoredFormula",
    "GLM": "learners.glm:GLM",
    "GMMFit": "fitting.gmm:GMMFit",
    "IVResult": "study.effect:IVResult",
    "JackknifeTest": "results.weak_sets:JackknifeTest",
    "Layout": "binding.layout:Layout",
    "LinearEffect": "iv.linear.result:LinearEffect",
    "KeptColumns": "data.design:_Kept",
    "ListedColumns": "data.design:_Columns",
    "MatchedEffect": "iv.matching.estimator:MatchedEffect",
    "Network": "learners.network:Network",
    "PerLevel": "binding.per_level:PerLevel",
    "Profile": "iv.profiling:Profile",
    "Providers": "iv.preference.providers:Providers",
    "Regression": "learners.regression:Regression",
    "Report": "verify.mistakes:Report",
    "RowEffects": "iv.doubly_robust.conditional:RowEffects",
    "ScoreReport": "verify.score_report:ScoreReport",
    "Sensitivity": "iv.doubly_robust.sensitivity:Sensitivity",
    "SeparationPath": "iv.near_far_matching.assessment:SeparationPath",
    "Simulation": "fitting.simulate:Simulation",
    "Simulations": "fitting.simulate:Simulations",
    "Slot": "binding.layout:Slot",
    "Solution": "fitting.solve:Solution",
    "Stack": "learners.stacking:Stack",
    "StudyFit": "study.study_fit:StudyFit",
    "SyntheticEffect": "iv.synthetic.estimator:SyntheticEffect",
    "Target": "study.target:Target",
    "Test": "results.wald:Test",
    "Window": "iv.discontinuity.window:Window",
}
_NAMES = {f"mest.{home}": name for name, home in KINDS.items()}
_ERRORS = errors.InputError, errors.ConvergenceError, errors.IdentificationError, errors.MestError


class Stored:
    """Pickled through `restore`. What `__getstate__` gives is what is kept."""

    def __reduce__(self) -> tuple[Any, ...]:
        return reduction(type(self), self.__getstate__() or {})

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _restored(self) -> None:
        """Called once the fields are back."""


def reduction(kind: type, fields: Any) -> tuple[Any, ...]:
    """What `__reduce__` returns. A user's own subclass is named as pickle would name it."""
    name = _NAMES.get(f"{kind.__module__}:{kind.__qualname__}", kind)
    return restore, (FORMAT, name, _plain(fields))


def restore(format: int, kind: str | type, fields: dict[str, Any]) -> Any:
    """Make an object from what a pickle holds. Pickles name this function, so it never moves."""
    if format > FORMAT or (isinstance(kind, str) and kind not in KINDS | _OTHERS):
        raise errors.InputError("This result was pickled by a newer mest. Upgrade to open it.")
    if kind in _OTHERS:
        return _OTHERS[kind](**fields)
    made: Any = kind if isinstance(kind, type) else find(kind)
    if issubclass(made, tuple):
        return made(**fields)
    if issubclass(made, list):
        return made(fields["items"])
    thing = made.__new__(made)
    vars(thing).update(fields)
    thing._restored()
    return thing


def find(kind: str) -> type:
    """The class that pickles know by a name."""
    module, name = KINDS[kind].split(":")
    return getattr(importlib.import_module(f"mest.{module}"), name)


class _Plain(NamedTuple):
    """Stands in a pickle for an object of another library."""

    kind: str
    fields: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, self.kind, self.fields)


def _plain(value: Any) -> Any:
    if type(value) is dict:
        return {key: _plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if isinstance(value, errors.MestError):
        kind = next(kind for kind in _ERRORS if isinstance(value, kind))
        return _Plain("error", {"kind": kind.__name__, "message": str(value)})
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        axes = {"index": _plain(value.index), "names": _plain(value.columns)}
        return _Plain("frame", {"columns": columns, "attrs": _plain(dict(value.attrs)), **axes})
    if isinstance(value, pd.Series):
        labels = {"index": _plain(value.index), "name": value.name}
        return _Plain("series", {"data": _values(value), **labels})
    if isinstance(value, pd.RangeIndex):
        numbers = range(value.start, value.stop, value.step)
        return _Plain("range index", {"numbers": numbers, "name": value.name})
    if isinstance(value, pd.MultiIndex):
        parts = {"levels": _plain(list(value.levels)), "codes": list(map(np.array, value.codes))}
        return _Plain("multi-index", {"names": list(value.names), **parts})
    if isinstance(value, pd.Index):
        return _Plain("index", {"data": _values(value), "name": value.name})
    if isinstance(value, pd.CategoricalDtype):
        return _Plain("levels", {"categories": _plain(value.categories), "ordered": value.ordered})
    return value


def _values(column: Any) -> Any:
    """The values of a Series or an Index, in NumPy's types with what is needed to undo that."""
    dtype, array = column.dtype, column.array
    if isinstance(dtype, np.dtype):
        return np.array(column)
    if isinstance(dtype, pd.CategoricalDtype):
        return _Plain("categories", {"codes": np.array(array.codes), "dtype": _plain(dtype)})
    if isinstance(dtype, pd.IntervalDtype):
        ends = {"left": _plain(array.left), "right": _plain(array.right)}
        return _Plain("intervals", {"closed": array.closed, **ends})
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _Plain("zoned", {"utc": np.array(array.tz_convert(None)), "zone": dtype.tz})
    return _Plain("typed", {"values": array.to_numpy(object, na_value=None), "dtype": str(dtype)})


def _series(data: Any, **labels: Any) -> Any:
    return pd.Series(data, dtype=data.dtype, **labels)


def _frame(columns: list[Any], index: Any, names: Any, attrs: dict[Any, Any]) -> Any:
    parts = {place: _series(column) for place, column in enumerate(columns)}
    frame = pd.DataFrame(parts, index=range(len(index)))
    frame.index, frame.columns, frame.attrs = index, names, attrs
    return frame


def _typed(values: Any, dtype: str) -> Any:
    # "str" is whatever this pandas keeps text in.
    return pd.Index(values.tolist()).values if dtype == "str" else pd.array(values, dtype)


_OTHERS: dict[Any, Any] = {
    "error": lambda kind, message: getattr(errors, kind)(message),
    "frame": _frame,
    "series": _series,
    "index": lambda data, name: pd.Index(data, data.dtype, name=name, tupleize_cols=False),
    "range index": lambda numbers, name: pd.RangeIndex(numbers, name=name),
    "multi-index": pd.MultiIndex,
    "levels": pd.CategoricalDtype,
    "categories": pd.Categorical.from_codes,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "typed": _typed,
}
