"""Compare claimed numbers with exact ones, and recognise the usual mistakes."""

from __future__ import annotations

import html
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from mest.binding.layout import Slot
from mest.results.lineage import Lineage
from mest.storage import Stored


@dataclass(frozen=True, eq=False, repr=False)
class Report(Stored):
    """The verdict on a formula. It is true if the formula is right.

    Attributes:
        table: For each component, the `exact` and `claimed` values where they differ most,
            whether it is `ok`, and if not the likely `slip`.
    """

    table: pd.DataFrame
    _scope: str

    @property
    def ok(self) -> bool:
        """Whether every component agrees."""
        return bool(self.table["ok"].all())

    @property
    def wrong(self) -> list[Any]:
        """The labels of the components that do not."""
        return list(self.table.index[~self.table["ok"]])

    def __bool__(self) -> bool:
        return self.ok

    def _verdict(self) -> str:
        if self.ok:
            return f"Correct {self._scope}."
        return f"Wrong in {len(self.wrong)} of {len(self.table)} components, checked {self._scope}."

    def _shown(self) -> pd.DataFrame:
        return self.table if self.ok else self.table[~self.table["ok"]]

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{self._shown().to_string(max_rows=30)}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._verdict())}</p>{self._shown().to_html(max_rows=30)}"


def compare(
    exact: np.ndarray,
    claimed: np.ndarray,
    floor: np.ndarray,
    rtol: float,
    labels: Any,
    scope: str,
    rivals: Mapping[str, np.ndarray],
    n: float | None,
) -> Report:
    """Compare (points, components) arrays. `rivals` holds what each known mistake would give."""

    def agrees(values: np.ndarray) -> np.ndarray:
        return np.asarray((np.abs(claimed - values) <= rtol * np.abs(values) + floor).all(axis=0))

    with np.errstate(all="ignore"):
        factors = (claimed * exact).sum(axis=0) / (exact**2).sum(axis=0)
        explanations = {slip: agrees(values) for slip, values in rivals.items()}
        # A mistake that explains every component is likelier than one that explains a few.
        explanations = dict(sorted(explanations.items(), key=lambda item: -item[1].sum()))
        tied: dict[bytes, list[str]] = {}
        for text, holds in explanations.items():
            tied.setdefault(holds.tobytes(), []).append(text)
        explanations = {", or ".join(texts): explanations[texts[0]] for texts in tied.values()}
        explanations["it is NaN or infinite"] = ~np.isfinite(claimed).all(axis=0)
        explanations["it is zero: a term is missing"] = agrees(0 * exact)
        explanations["wrong sign"] = agrees(-exact)
        for power, where in (1, ""), (0.5, ", under a root"), (2, ", squared"):
            if n is not None:
                explanations[f"n - 1 in place of n{where}"] = agrees(exact * (n / (n - 1)) ** power)
                explanations[f"n in place of n - 1{where}"] = agrees(exact * (1 - 1 / n) ** power)
        if n is not None:
            explanations["too large by a factor of n"] = agrees(exact * n)
            explanations["too small by a factor of n"] = agrees(exact / n)
        ok, proportional = agrees(exact), agrees(exact * factors)
        # From one point, anything is a constant factor; it takes several components to tell.
        if len(exact) == 1:
            alike = np.isclose(factors[:, None], factors[~ok][:200], rtol=rtol, atol=0).sum(axis=1)
            proportional &= (alike > 2) | np.isclose(factors * 4, np.round(factors * 4), 0, rtol)
        worst = np.nan_to_num(np.abs(claimed - exact), nan=np.inf).argmax(axis=0)

    def slip(k: Any) -> str:
        known = next((text for text, holds in explanations.items() if holds[k]), None)
        return known or (f"a constant factor of {factors[k]:.6g}" if proportional[k] else "unknown")

    each = np.arange(len(ok))
    columns = {"exact": exact[worst, each], "claimed": claimed[worst, each], "ok": ok}
    return Report(
        pd.DataFrame(columns | {"slip": ["" if ok[k] else slip(k) for k in each]}, labels), scope
    )


def mistaken_maps(lineage: Lineage) -> Iterator[tuple[str, np.ndarray]]:
    """For each usual mistake, the matrix that takes theta's true influence to the mistaken one."""
    bread, jacobian = lineage.bread, lineage.jacobian
    yield "A is transposed", jacobian @ np.linalg.solve(bread.T, bread)
    for name, known in _nuisances(lineage).items():
        free = np.setdiff1d(np.arange(len(bread)), known)
        if len(free) and np.linalg.slogdet(bread[np.ix_(free, free)])[0] != 0:
            held = jacobian[:, free] @ np.linalg.solve(bread[np.ix_(free, free)], bread[free])
            yield f"the nuisance model {name} is treated as known", held


def _nuisances(lineage: Lineage) -> dict[str, np.ndarray]:
    template, labels = lineage.layout.template, lineage.layout.labels
    groups = {}
    if isinstance(template, Mapping):
        for name, branch in template.items():
            slots = [slot for slot in jax.tree.leaves(branch) if isinstance(slot, Slot)]
            groups[repr(name)] = np.concatenate([np.arange(len(labels))[s.span] for s in slots])
    earlier = np.zeros(0, int)
    for stage in lineage.sandwich.scores.program.stages[:-1]:
        earlier = np.concatenate([earlier, stage.parameters])
        if not any(set(group) == set(earlier) for group in groups.values()):
            groups[f"({labels[earlier.min()]} to {labels[earlier.max()]})"] = earlier
    return groups
