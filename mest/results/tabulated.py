"""The attributes by which maketables reads a result. They need no import of it."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mest.aliases import Name
from mest.data.columns import told_apart

USUAL_STATISTICS = "N", "n_clusters", "robust_interval", "first_stage_f", "weak_iv_set"
STATISTICS = {
    "N": "Rows",
    "n_clusters": "Clusters",
    "robust_interval": "Robust interval, from which the stars come",
    "first_stage_f": "First-stage F",
    "weak_iv_set": "Weak-instrument set",
    "outcome_mean": "Mean outcome",
    "as_treated": "As treated, by least squares",
    "reduced_form": "Reduced form",
    "se_type": "Variance",
}


def printed(label: Any) -> str:
    """An estimate's label as the name of a table's row."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def factor_key(name: Name) -> str:
    """An absorbed factor's name, kept from maketables' reading of "+", "0" and outer spaces."""
    text = str(name).replace("+", "\N{FULLWIDTH PLUS SIGN}")
    is_safe = text == text.strip() and text not in ("", "0")
    return text if is_safe else f"\N{WORD JOINER}{text}\N{WORD JOINER}"


class Tabulated:
    """The part of `Estimates` that a table sees."""

    def _statistic(self: Any, key: str, digits: int | None = None) -> Any:
        """A number or a text for the foot of a table, or None. `digits` is for estimates."""
        clusters = " and ".join(f"{count:,}" for count in self.n_clusters) or None
        return {"N": self.n, "n_clusters": clusters, "se_type": self.variance_type}.get(key)

    def _table_outcome(self) -> str:
        return ""

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        names = {"estimate": "b", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}
        table = self.summary().rename(columns=names)
        labels = told_apart(map(printed, table.index))
        t = self._tested._values / pd.Series(self._tested._errors, table.index)
        return table.assign(t=t.to_numpy()).set_axis(labels)

    def __maketables_stat__(self, key: str) -> Any:
        return self._statistic(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._table_outcome()

    @property
    def __maketables_fixef_string__(self: Any) -> str | None:
        names = self.absorbed.levels if self.absorbed else ()
        return "+".join(map(factor_key, names)) or None

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(STATISTICS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in USUAL_STATISTICS if self._statistic(key) is not None]
