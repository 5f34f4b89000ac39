"""Fitting an estimator that has scikit-learn's interface: its seeds, its weights, its errors."""

from __future__ import annotations

import contextlib
import inspect
import io
import pickle
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mest.errors import InputError, MestError, warn
from mest.process import filtering, global_seed, lending_turn, restoring_filters

# Meta-estimators whose `fit` hands its keywords to the estimator under this attribute.
_PASS_THROUGH = {"BaseSearchCV": "estimator", "TransformedTargetRegressor": "regressor"}
_TAKE_SEEDS = "sklearn", "xgboost", "lightgbm"  # as parameters
_HIDE_SEEDS = {"eigen_solver"}  # Isomap's starts from the global stream, and has no parameter
_RUNS = "fit", "split", "rvs"  # the methods of an estimator, a splitter and a distribution
_SOME_ROWS = (
    "support_vectors_",
    "_fit_X",
    "X_train_",
    "X_fit_",
    "X_thresholds_",
    "component_indices_",
)


@contextlib.contextmanager
def blaming(estimator: Any, doing: str) -> Iterator[None]:
    """Report a learner's own error as one of mest's, with what it was doing."""
    try:
        yield
    except MestError:
        raise
    except Exception as error:  # each library has its own kinds
        advice = ""
        if "unknown categor" in str(error):
            advice = " If a rare level is absent from a fold, give handle_unknown='ignore'."
        raise InputError(
            f"{type(estimator).__name__} failed {doing}. {type(error).__name__}: "
            f"{str(error).strip().rstrip('.')}.{advice}"
        ) from error


def fitted_copy(estimator: Any, data: tuple[Any, ...], weights: np.ndarray, seed: int) -> Any:
    """A clone fitted to the data, and seeded wherever the user left its randomness open."""
    from sklearn import config_context, get_config, set_config
    from sklearn.base import clone

    model = clone(estimator, safe=False)
    _seed(model, seed % 2**32)
    is_weighted = not np.allclose(weights, 1.0, rtol=1e-14, atol=0)
    # Some meta-estimators only warn when what they wrap cannot take the weights.
    unweighted = filtering("error", message=".*does not appear to accept sample_weight")
    with running(model, seed % 2**32), unweighted, config_context():
        if is_weighted and _hides_a_pipeline(model) and not get_config()["enable_metadata_routing"]:
            set_config(enable_metadata_routing=True)
            _request_weights(model)
        model.fit(*data, **({weights_name(model): weights} if is_weighted else {}))
    return model


def _parts(model: Any) -> list[Any]:
    """An estimator and all the estimators inside it."""
    inside = model.get_params().values() if hasattr(model, "get_params") else ()
    return [model, *(part for part in inside if hasattr(part, "fit"))]


def _hides_a_pipeline(model: Any) -> bool:
    """Whether an ensemble or a calibrator holds a pipeline, which only routing gives weights."""
    holders = (p for p in _parts(model) if hasattr(p, "estimators") or hasattr(p, "ensemble"))
    return any(hasattr(inner, "steps") for holder in holders for inner in _parts(holder))


def _request_weights(model: Any) -> None:
    """Route the weights to every predictor, and as in a plain pipeline to no transformer."""
    for part in _parts(model):
        predicts = hasattr(type(part), "predict")
        if predicts and not hasattr(part, "steps"):
            weights_name(part)
        for method in "fit", "score":
            with contextlib.suppress(AttributeError, TypeError):  # if it has no weights to ask for
                getattr(part, f"set_{method}_request")(sample_weight=predicts)


def _seed(part: Any, seed: int) -> None:
    """Seed an estimator and all that is inside it, such as a shuffled split or a grid's entries."""
    if isinstance(part, list | tuple | Mapping):
        for item in part.values() if isinstance(part, Mapping) else part:
            _seed(item, seed)
    elif hasattr(part, "get_params") and not isinstance(part, type):
        settings = part.get_params(deep=False)
        if settings.get("random_state", 0) is None:
            part.set_params(random_state=seed)
        _seed(settings, seed)
    elif hasattr(part, "split") and getattr(part, "random_state", 0) is None:
        part.random_state = seed


@contextlib.contextmanager
def running(model: Any, seed: int) -> Iterator[None]:
    """Let a model fit or predict, repeatably, and leave the process as it was.

    The global streams are seeded only if they have to be, as other threads may be drawing on them.
    """
    with restoring_filters():
        if _is_seeded_throughout(model):
            yield
        else:
            with global_seed(seed), lending_turn():
                yield


def _is_seeded_throughout(part: Any) -> bool:
    """Whether it holds only known libraries' code, with a seed wherever they take one."""
    if isinstance(part, list | tuple | Mapping):
        return all(map(_is_seeded_throughout, part.values() if isinstance(part, Mapping) else part))
    if isinstance(part, str | type) or not (callable(part) or any(hasattr(part, m) for m in _RUNS)):
        return True  # a plain setting
    if type(part).__module__.partition(".")[0] not in _TAKE_SEEDS:
        return False
    settings = part.get_params(deep=False) if hasattr(part, "get_params") else vars(part)
    is_seeded = isinstance(settings.get("random_state", 0), Integral | np.random.RandomState)
    return is_seeded and not _HIDE_SEEDS & set(settings) and _is_seeded_throughout(settings)


def weights_name(estimator: Any) -> str:
    """The keyword of `fit` for weights. To ignore them would change the estimand, so is refused."""
    from sklearn import get_config

    parameters = inspect.signature(estimator.fit).parameters
    is_open = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    ancestors = [kind.__name__ for kind in type(estimator).__mro__]
    if "sample_weight" in parameters or (is_open and get_config()["enable_metadata_routing"]):
        return "sample_weight"
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return f"{name}__{weights_name(last)}"
    for ancestor, attribute in _PASS_THROUGH.items():
        if ancestor in ancestors:
            inner = getattr(estimator, attribute)
            return "sample_weight" if inner is None else weights_name(inner)
    if is_open and type(estimator).__module__.startswith("sklearn."):  # these pass it on, or raise
        return "sample_weight"
    raise InputError(
        f"{type(estimator).__name__}.fit takes no sample_weight, so the weights cannot reach it. "
        "Choose a learner that takes them."
    )


def warn_if_holding_rows(model: Any, training_rows: int) -> None:
    """Warn that a fitted model, which is being pickled, has kept rows that it was trained on."""
    found = []

    class Searcher(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if isinstance(part, np.ndarray | pd.DataFrame | pd.Series):
                if part.ndim == 2 and len(part) == training_rows:
                    found.append(part)
                holds_objects = isinstance(part, np.ndarray) and part.dtype.kind == "O"
                return None if holds_objects else 0  # which saves writing out the numbers
            found.extend(name for name in _SOME_ROWS if name in getattr(part, "__dict__", ()))
            return None

    Searcher(io.BytesIO()).dump(model)
    if found:
        warn(
            f"{type(model).__name__} keeps rows that it was trained on, so this pickle holds the "
            "predictors' values for those people. Guard it as you would the data, or pickle only "
            ".on_kept, or use a learner that keeps none, such as the default."
        )
