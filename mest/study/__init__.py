"""The kit on which IV estimators are built. Its public names are in `mest.iv`."""

from mest.data.design import Design
from mest.study.columns import Columns, binary_values, read_columns
from mest.study.comparisons import comparisons
from mest.study.complier_means import complier_means
from mest.study.diagnostics.balance import BalancedEffect
from mest.study.effect import Effect, IVResult
from mest.study.first_stage import FirstStage
from mest.study.nuisances import Nuisance
from mest.study.study import Study
from mest.study.study_fit import StudyFit

__all__ = [
    "BalancedEffect",
    "Columns",
    "Design",
    "Effect",
    "FirstStage",
    "IVResult",
    "Nuisance",
    "Study",
    "StudyFit",
    "binary_values",
    "comparisons",
    "complier_means",
    "read_columns",
]
