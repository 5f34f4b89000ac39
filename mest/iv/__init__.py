"""Instrumental-variable estimators.

Each takes the data first (a pandas or polars frame, a dict of arrays or `mest.scan`), and then
these keywords beside its own:

| Keyword | Meaning |
|---|---|
| `outcome`, `treatment`, `instrument` | Names. A binary column is 0/1, True/False or yes/no. |
| `covariates` | A list of names, or a formula's right side. The intercept is implied. |
| `cluster`, `weights`, `freq_weights`, `correction` | As for `mest.fit`. |
| `missing` | `"drop"` drops incomplete rows and warns; `"raise"` refuses them. |

`Study` and `Nuisance` are the kit on which they are built, for estimators of your own.
"""

from mest.iv.balke_pearl import Bounds, bounds
from mest.iv.discontinuity.estimator import Discontinuity, fuzzy_rd
from mest.iv.doubly_robust.conditional import ConditionalEffect, RowEffects
from mest.iv.doubly_robust.estimator import dr_late
from mest.iv.doubly_robust.result import DoublyRobustEffect
from mest.iv.doubly_robust.sensitivity import Sensitivity
from mest.iv.doubly_robust.strata import Density
from mest.iv.exclusion.estimator import exclude_noncompliers
from mest.iv.exclusion.result import Exclusion
from mest.iv.imbalance import BiasComponents, bias_components
from mest.iv.linear.estimator import tsls
from mest.iv.linear.result import LinearEffect
from mest.iv.matching.estimator import MatchedEffect, matched_late
from mest.iv.near_far_matching.assessment import SeparationPath, pair_balance, separation_path
from mest.iv.near_far_matching.pairs import near_far
from mest.iv.partially_linear import partially_linear
from mest.iv.planning import effective_sample_size, power, required_sample_size
from mest.iv.preference.providers import Providers, describe_providers
from mest.iv.preference.rates import preference_instrument
from mest.iv.profiling import Profile, profile
from mest.iv.survival.estimator import complier_survival
from mest.iv.survival.follow_up import Steps, event_steps
from mest.iv.survival.result import ComplierSurvival
from mest.iv.synthetic.combiner import Combination, combine
from mest.iv.synthetic.estimator import SyntheticEffect, synthetic_cace
from mest.iv.weighting import weight_curves, weighted_late
from mest.study import (
    BalancedEffect,
    Columns,
    Effect,
    FirstStage,
    IVResult,
    Nuisance,
    Study,
    StudyFit,
    complier_means,
)

__all__ = [
    "BalancedEffect",
    "BiasComponents",
    "Bounds",
    "Columns",
    "Combination",
    "ComplierSurvival",
    "ConditionalEffect",
    "Density",
    "Discontinuity",
    "DoublyRobustEffect",
    "Effect",
    "Exclusion",
    "FirstStage",
    "IVResult",
    "LinearEffect",
    "MatchedEffect",
    "Nuisance",
    "Profile",
    "Providers",
    "RowEffects",
    "Sensitivity",
    "SeparationPath",
    "Steps",
    "Study",
    "StudyFit",
    "SyntheticEffect",
    "bias_components",
    "bounds",
    "combine",
    "complier_means",
    "complier_survival",
    "describe_providers",
    "dr_late",
    "effective_sample_size",
    "event_steps",
    "exclude_noncompliers",
    "fuzzy_rd",
    "matched_late",
    "near_far",
    "pair_balance",
    "partially_linear",
    "power",
    "preference_instrument",
    "profile",
    "required_sample_size",
    "separation_path",
    "synthetic_cace",
    "tsls",
    "weight_curves",
    "weighted_late",
]
