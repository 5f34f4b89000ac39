"""What the estimators in `mest.iv` need beyond the public kit. It only passes names on."""

from mest.data.precision import SINGLE, as_written, is_at, slack, snapped, stored_precision
from mest.study.absorbing import with_full_rank
from mest.study.follow_up import piece_edges
from mest.study.resolution import is_constant, precision_of

__all__ = [
    "SINGLE",
    "as_written",
    "is_at",
    "is_constant",
    "piece_edges",
    "precision_of",
    "slack",
    "snapped",
    "stored_precision",
    "with_full_rank",
]
