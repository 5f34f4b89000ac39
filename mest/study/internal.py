"""What the estimators in `mest.iv` need beyond the public kit. It only passes names on."""

from mest.data.precision import SINGLE, as_written, is_at, slack, snapped, stored_precision
from mest.study.absorbing import with_full_rank
from mest.study.first_stage import (
    NO_CLUSTERED_F,
    WEAK_F,
    f_statistic,
    require_first_stage,
    require_positive,
    treatment_unit,
)
from mest.study.instruments import Instruments
from mest.study.leniency import Projected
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

__all__ = [
    "COMPLIERS",
    "NO_CLUSTERED_F",
    "SENSITIVITY",
    "SINGLE",
    "WEAK_F",
    "Grid",
    "Instruments",
    "Part",
    "Picture",
    "Projected",
    "Sections",
    "as_written",
    "f_statistic",
    "is_at",
    "is_constant",
    "many_levelled",
    "number",
    "precision_of",
    "require_first_stage",
    "require_positive",
    "slack",
    "snapped",
    "stored_precision",
    "treatment_unit",
    "with_full_rank",
]
