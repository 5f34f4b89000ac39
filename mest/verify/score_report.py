"""What `mest.verify.score` finds, in words."""

from __future__ import annotations

from dataclasses import dataclass

from mest.errors import listing
from mest.storage import Stored


@dataclass(frozen=True, eq=False, repr=False)
class ScoreReport(Stored):
    """The verdict on a claimed score. It prints in words.

    Attributes:
        unbiased: Whether its root gives the estimand when every nuisance is right.
        efficient: Whether its influence function is the efficient one.
        orthogonal: For each nuisance, whether a small error in it leaves the target alone.
        robust: Sets of nuisances. The estimate is consistent if all of any one set are right.
        faults: For each nuisance whose correction is found to be at fault, what is wrong with it.
    """

    unbiased: bool
    efficient: bool
    orthogonal: dict[str, bool]
    robust: list[set[str]]
    faults: dict[str, str]

    @property
    def ok(self) -> bool:
        """Whether it is both unbiased and efficient."""
        return self.unbiased and self.efficient

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        return "\n".join([self._verdict(), *self._faults(), self._orthogonality(), *self._rest()])

    def _verdict(self) -> str:
        if self.ok:
            return "The score is right: it is unbiased, and is the efficient influence function."
        if self.unbiased:
            return "The score is unbiased, but it is not the efficient influence function."
        return "The score is biased: with every nuisance right, its root is not the estimand."

    def _faults(self) -> list[str]:
        return [f"The correction for {name!r} {fault}." for name, fault in self.faults.items()]

    def _orthogonality(self) -> str:
        if sensitive := [name for name, holds in self.orthogonal.items() if not holds]:
            return f"It is not orthogonal to {listing(sensitive)}, so cross-fitting would mislead."
        return "It is orthogonal to every nuisance."

    def _rest(self) -> list[str]:
        said = []
        if self.robust == [set()]:
            said.append("It is consistent whatever the nuisances' models.")
        elif self.robust:
            order = list(self.orthogonal)
            sets = (listing(sorted(one, key=order.index), len(order)) for one in self.robust)
            said.append(f"It is consistent if these models are right: {'; or '.join(sets)}.")
        if not self.ok:
            said.append(
                "The check is for a model with no restrictions. A score that assumes one, such as "
                "a constant effect, may fail it and still be right."
            )
        return said
