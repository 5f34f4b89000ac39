"""The result of `tsls`."""

from __future__ import annotations

from dataclasses import dataclass

from mest.errors import InputError, MestError, warn
from mest.results import wald
from mest.results.deferred import Deferred
from mest.results.weak_sets import ConfidenceSet, JackknifeTest
from mest.study import Effect
from mest.study.internal import Sections

_DISAGREE = 0.01  # a p-value of the J test at which a report warns
MANY = 10  # instruments, from which the Wald form of Anderson and Rubin's test is not trusted


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearEffect(Effect):
    """The treatments' coefficients in a linear IV model. `.fit` has every coefficient.

    Attributes:
        kappa: The k-class constant: LIML's, and otherwise 1.
        n_instruments: The number of instruments that are independent given the covariates.
    """

    kappa: float
    _j_test: Deferred[wald.Test | None]
    _sargan: Deferred[wald.Test | None]
    n_instruments: int | None = None
    _jackknife_test: Deferred[JackknifeTest] | None = None
    _n_left_out: int = 0
    _linearity: Deferred[wald.Test | None] | None = None

    def weak_iv_set(self, level: float = 0.95, method: str = "ar") -> ConfidenceSet:
        """A confidence set that is valid however weak the instruments are.

        It is a list of `(lower, upper)`, whose ends may be infinite.

        Args:
            method: `"ar"` is Anderson and Rubin's; with many instruments, its jackknife form.
                `"clr"` is the conditional likelihood ratio set, which is better with a few spare
                instruments.
        """
        if self._jackknife_test is None or method not in ("ar", "clr"):
            return super().weak_iv_set(level, method)
        if method == "clr":
            raise InputError(
                "The conditional likelihood ratio set needs a few instruments and many rows or "
                "clusters for each. Here use method='ar', which takes its jackknife form."
            )
        return self._jackknife_test().confidence_set(level)

    def _printed_set(self) -> str:
        return "clr" if self._jackknife_test is None else "ar"

    def _is_surely_strong(self) -> bool:
        could_disagree = (self.n_instruments or 1) > len(self.vector)
        return self._jackknife_test is None and not could_disagree and super()._is_surely_strong()

    def _notes(self) -> list[str]:
        lines = []
        if self.n_instruments is not None and self.n_instruments >= MANY:
            lines.append(f"{self.n_instruments:,} instruments.")
        if self._n_left_out:
            lines.append(f"Left out {self._n_left_out:,} rows whose leniency no others can tell.")
        return lines

    def _sections(self) -> Sections:
        try:
            test = self.j_test
        except MestError:  # as with UJIVE
            test = None
        if test is None:
            return super()._sections()
        said = f"Hansen's J test that they all estimate one effect gives p = {test.p_value:.2g}."
        if test.p_value < _DISAGREE:
            warn(f"The instruments disagree. {said} Try them one at a time.")
        return super()._sections() | {"Agreement of the instruments": [said]}

    @property
    def j_test(self) -> wald.Test | None:
        """Hansen's robust over-identification test, from two-step GMM; None if just identified."""
        return self._j_test()

    @property
    def linearity(self) -> wald.Test | None:
        """Ramsey's test that the instrument's mean is linear in the covariates.

        If it is not, 2SLS need not be an effect among compliers; compare `partially_linear`. It is
        None where the mean cannot but be linear, as without covariates or with one category.
        """
        if self._linearity is None:
            raise InputError(
                "linearity is for 2SLS, LIML or GMM with one numeric instrument and a constant "
                "effect. A result that an earlier mest pickled must be fitted again."
            )
        return self._linearity()

    @property
    def sargan(self) -> wald.Test | None:
        """Sargan's test, which assumes independent errors of constant variance."""
        return self._sargan()
