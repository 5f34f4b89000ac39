"""What the estimators in `mest.iv` need beyond the public kit."""

from collections.abc import Iterable

from mest.binding.functions import values_at
from mest.binding.layout import Layout
from mest.data.precision import SINGLE, as_written, is_at, slack, snapped, stored_precision
from mest.errors import check_choice
from mest.learners.adapter import as_learner, is_regressor
from mest.learners.regression import Regression
from mest.learners.scikit import blaming, fitted_copy, warn_if_holding_rows
from mest.learners.task import Features, Predictor
from mest.study.first_stage import (
    NO_CLUSTERED_F,
    WEAK_F,
    effective_f,
    f_statistic,
    require_first_stage,
    require_positive,
    treatment_unit,
)
from mest.study.instruments import Instruments
from mest.study.leniency import Projected
from mest.study.nuisances import Unbounded
from mest.study.redundancy import without_redundant_in
from mest.study.resolution import is_constant, precision_of
from mest.study.sections import (
    COMPLIERS,
    SENSITIVITY,
    Grid,
    Part,
    Picture,
    Sections,
    many_levelled,
    number,
)
from mest.study.study import Study
from mest.study.target import Target

__all__ = [
    "COMPLIERS",
    "NO_CLUSTERED_F",
    "SENSITIVITY",
    "SINGLE",
    "WEAK_F",
    "Features",
    "Grid",
    "Instruments",
    "Layout",
    "Part",
    "Picture",
    "Predictor",
    "Projected",
    "Regression",
    "Sections",
    "Target",
    "Unbounded",
    "as_learner",
    "as_written",
    "blaming",
    "complete_rows",
    "effective_f",
    "f_statistic",
    "fitted_copy",
    "is_at",
    "is_constant",
    "is_regressor",
    "many_levelled",
    "number",
    "precision_of",
    "require_first_stage",
    "require_positive",
    "slack",
    "snapped",
    "stored_precision",
    "treatment_unit",
    "values_at",
    "warn_if_holding_rows",
    "with_full_rank",
]


def with_full_rank(study: Study, keys: Iterable[str]) -> Study:
    """The study without the redundant columns of other designs than "x", with a warning."""
    for key in keys:
        study = study._with(without_redundant_in(study._sample, key))
    return study


def complete_rows(missing: str) -> str:
    """An estimator's `missing`. It cannot be "keep", since mest's own psi mask nothing."""
    check_choice("missing", missing, ["drop", "raise"])
    return missing
