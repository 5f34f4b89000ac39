"""Near-far matching (Baiocchi et al., 2010): pairs near in covariates and far in the instrument."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mest.aliases import Covariates, Data
from mest.errors import InputError, MestWarning, check_between, check_count, listing, warn
from mest.iv.near_far_matching.optimal import Edges, among_all, between_arms, with_balance
from mest.process import filtering, in_turn
from mest.study import Nuisance, Study, read_columns
from mest.study.internal import complete_rows, precision_of, slack
from mest.tolerances import ZERO_FITTED

Names = str | Sequence[str] | None

_MOST_BETWEEN_ARMS = 25_000_000  # candidates in a stratum, if each row's arm is known
_MOST_AMONG_ALL = 2_000_000  # and if any row may be in either
_MOST_BALANCED = 10_000_000  # candidates in all, for near-fine balance
_NO_PAIRS = (
    "No two rows can be paired. Match exactly on fewer columns, widen the caliper, or ask for less "
    "separation."
)


@in_turn
def near_far(
    data: Data,
    *,
    instrument: str,
    covariates: Covariates,
    exact: Names = None,
    separation: float = 0,
    caliper: float | None = 0.25,
    balance: Names = None,
    missing: str = "drop",
    seed: int = 0,
) -> pd.DataFrame:
    """Pair rows that are alike in their covariates and differ in the instrument.

    It makes as many pairs as it can, then balances the categories, and then makes the total
    Mahalanobis distance least. The result has the data's index, and the columns `pair` and
    `encouraged`, which are missing in unmatched rows. Analyse it with `cluster="pair"`.

    Args:
        instrument: Binary or continuous. In each pair the higher is the encouraged one.
        covariates: A list of names or a formula, for the distance and the propensity.
        exact: Columns in which a pair must be equal.
        separation: The least difference in a continuous instrument within a pair.
        caliper: The widest gap within a pair in the instrument's fitted logit, or for a continuous
            instrument its fitted mean, in standard deviations. None sets no limit.
        balance: Categories for near-fine balance, the most important first. Each is crossed with
            those before it. With a continuous instrument, a first matching without them decides
            which rows may be encouraged.
        seed: Breaks ties.

    Examples:
        >>> data = mest.datasets.claims(3000, hospitals=20, surgeons=80)
        >>> design = {"instrument": "prefers_surgery", "covariates": ["age", "female"]}
        >>> pairs = mest.iv.near_far(data, **design, exact=["hospital"])
        >>> matched = data.join(pairs).dropna(subset="pair")
    """
    matching = Matching.of(data, instrument, covariates, exact, caliper, balance, missing, seed)
    pairs = matching.frame(separation)
    if not pairs.index.is_unique:
        warn(
            "The data's index has repeated labels, so joining the pairs to it would multiply its "
            "rows. Call data.reset_index() before near_far."
        )
    return pairs


def _listed(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


def _to_model(study: Study, stratum: np.ndarray) -> tuple[Study, np.ndarray]:
    """The rows on which to measure nearness, as a study and as a mask.

    A stratum with one arm has no pairs. If the covariates single out such rows they would separate
    the instrument's model, which is then of the other strata.
    """
    z = pd.Series(study.rows["z"])
    has_both_arms = (z.groupby(stratum).transform("nunique") > 1).to_numpy()
    if study.is_binary("z") and not has_both_arms.any():
        raise InputError(_NO_PAIRS)
    if study.is_binary("z") and not has_both_arms.all():
        with filtering("ignore", MestWarning):  # a covariate is lost only with unmatched rows
            rest = study.reweighted(1.0 * has_both_arms).without_redundant(study, "these rows")
        if len(rest.zeros()) < len(study.zeros()):
            return rest, has_both_arms
    return study, np.ones(len(z), bool)


@dataclass(frozen=True)
class Matching:
    """The rows as a matching sees them, whatever its separation."""

    study: Study
    position: np.ndarray  # in coordinates whose Euclidean distance is Mahalanobis's
    score: np.ndarray  # in calipers
    strata: list[np.ndarray]
    levels: list[np.ndarray]

    @classmethod
    def of(
        cls,
        data: Data,
        instrument: str,
        covariates: Covariates,
        exact: Names,
        caliper: float | None,
        balance: Names,
        missing: str,
        seed: int,
    ) -> Matching:
        """From the arguments of `near_far`."""
        check_count("seed", seed, 0)
        if caliper not in (None, np.inf):
            check_between("caliper", caliper, 0, np.inf)
        exact, balance = _listed(exact), _listed(balance)
        if instrument in (*exact, *balance):
            raise InputError(f"The instrument {instrument!r} cannot be in exact= or balance=.")
        labels = read_columns(data, list(dict.fromkeys([instrument, *exact, *balance])), "near_far")
        gaps = labels.iloc[:, 1:].isna()
        if (lacking := gaps.any(axis=1).to_numpy()).any():
            said = (
                f"{lacking.sum():,} rows with missing values in {listing(gaps.columns[gaps.any()])}"
            )
            if missing == "raise":
                raise InputError(f"There are {said}.")
            warn(f"Dropped {said}.")
        study = Study(
            data,
            instrument=instrument,
            covariates=covariates,
            weights=1.0 * ~lacking,
            missing=complete_rows(missing),
            centre=True,
        )
        study.require_full_rank()
        z = study.rows["z"]
        labels = labels[study.on_input(np.ones(len(z), bool), False).to_numpy()]

        def codes(names: list[str]) -> np.ndarray:
            if not names:
                return np.zeros(len(z))
            return labels.groupby(names, observed=True).ngroup().to_numpy()

        stratum = codes(exact)
        modelled, is_modelled = _to_model(study, stratum)
        x = modelled.rows["x"]
        score, position = np.zeros(len(z)), np.zeros((len(z), x.shape[1] - 1))
        if caliper not in (None, np.inf) and x.shape[1] > 1:
            fitted = x @ np.asarray(modelled.predict({"e": Nuisance("z")}).model("e")[1])
            if np.ptp(fitted) > ZERO_FITTED * z.std():
                score[is_modelled] = fitted / (caliper * fitted.std(ddof=1))
        centred = x[:, 1:] - x[:, 1:].mean(axis=0)
        position[is_modelled] = np.linalg.qr(centred)[0] * np.sqrt(len(x) - 1)
        # Shuffled, so that a tie is not broken by the order of a file that is sorted by outcome.
        order = np.random.default_rng(seed).permutation(len(z))
        order = order[np.argsort(stratum[order], kind="stable")]
        strata = np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1)
        levels = [codes(balance[: k + 1]) for k in range(len(balance))]
        return cls(study, position, score, strata, levels)

    def frame(self, separation: float, may_be_empty: bool = False) -> pd.DataFrame:
        """The result of `near_far`."""
        pairs = self._pairs(separation)
        if not (len(pairs.high) or may_be_empty):
            raise InputError(_NO_PAIRS)
        pair, encouraged = np.full((2, len(self.score)), np.nan)
        numbers = np.argsort(np.argsort(pairs.high))
        pair[pairs.high], pair[pairs.low] = numbers, numbers
        encouraged[pairs.high], encouraged[pairs.low] = 1, 0
        columns = {"pair": pair, "encouraged": encouraged}
        spread = {name: self.study.on_input(values) for name, values in columns.items()}
        return pd.DataFrame({k: v.to_numpy() for k, v in spread.items()}, spread["pair"].index)

    def _pairs(self, separation: float) -> Edges:
        if separation != 0:
            check_between("separation", separation, 0, np.inf)
        z = self.study.rows["z"]
        is_high = z == z.max() if len(np.unique(z)) == 2 else None
        best = among_all if is_high is None else between_arms
        pairs = Edges.joined([best(edges) for edges in self._candidates(separation, is_high)])
        if not (self.levels and len(pairs.high)):
            return pairs
        if is_high is None:
            is_high = z > np.median(z)
            is_high[pairs.high], is_high[pairs.low] = True, False
        parts, size = [], 0
        for edges in self._candidates(separation, is_high):
            parts.append(edges)
            if (size := size + len(edges.high)) > _MOST_BALANCED:
                raise InputError(
                    f"balance= allows {_MOST_BALANCED:,} possible pairs in all. Match exactly on "
                    "more columns, or narrow the caliper."
                )
        return with_balance(parts, self.levels)

    def _candidates(self, separation: float, is_high: np.ndarray | None) -> Iterator[Edges]:
        """Each stratum's possible pairs, if it has any."""
        from scipy.spatial.distance import cdist

        z, precision = self.study.rows["z"], precision_of(self.study, "z")
        least = separation - slack(precision, np.abs(z) + separation)
        sides = [
            (rows, rows) if is_high is None else (rows[is_high[rows]], rows[~is_high[rows]])
            for rows in self.strata
        ]
        most = _MOST_AMONG_ALL if is_high is None else _MOST_BETWEEN_ARMS
        if (size := max(len(high) * len(low) for high, low in sides)) > most:
            raise InputError(
                f"A stratum of {max(map(len, self.strata)):,} rows has {size:,} possible pairs, "
                f"and near_far allows {most:,}. Match exactly on more columns."
            )
        for high, low in sides:
            gap = z[high, None] - z[low]
            allowed = (gap > 0) & (gap >= least[high, None])
            i, j = np.nonzero(allowed & (np.abs(self.score[high, None] - self.score[low]) <= 1))
            if len(i):
                yield Edges(high[i], low[j], cdist(self.position[high], self.position[low])[i, j])
