"""Formulas, categories and missing values in blocks."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mest
from mest import equations as eq
from tests.support import close, same, trial

F = trial().assign(treated=lambda f: f.d.map({0: "no", 1: "yes"}))


def agrees(fit, theirs, order=None):
    order = list(theirs.params.index) if order is None else order
    close(np.ravel(fit.estimate), theirs.params[order], 1e-7)
    close(np.ravel(fit.se), theirs.bse[order], 1e-7)


LOGIT = smf.logit("d ~ region + np.log(income)", F).fit(disp=0, cov_type="HC0", tol=1e-12)


@pytest.mark.parametrize("y", ["d", "treated", "I(d > 0)"])
@pytest.mark.parametrize("x", ["region + np.log(income)", ["region", "np.log(income)"]])
def test_a_string_is_a_column_or_else_a_formula(y, x, tmp_path):
    F.sort_values("region").to_parquet(tmp_path / "a.parquet")
    model = eq.glm(y, x, family="binomial")
    for data in F, mest.scan(tmp_path, batch_rows=100):
        agrees(mest.fit(model, data), LOGIT)
    agrees(mest.solve(model, F), LOGIT)
    assert mest.fit(model, F).cov.index[-1] == "np.log(income)"


def test_a_prediction_works_the_formula_out_anew():
    formula = "d * (running + region)"
    model = mest.stack(
        m=eq.glm("y", formula),
        effect=eq.g_formula(eq.prediction("m", d=1), eq.prediction("m", d=0)),
        west=eq.mean(eq.prediction("m", region="west")),
    )
    fit, theirs = mest.fit(model, F), smf.ols(f"y ~ {formula}", F).fit()
    gaps = theirs.predict(F.assign(d=1)) - theirs.predict(F.assign(d=0))
    close(fit.estimate["effect"]["ate"], gaps.mean(), 1e-10)
    close(fit.estimate["west"], theirs.predict(F.assign(region="west")).mean(), 1e-10)

    def products(theta, row):
        others = jnp.array([1.0, row["running"], row["south"], row["west"]])
        return jnp.concatenate([others, row["d"] * others])

    arms = (eq.prediction("m", d=arm) for arm in (1, 0))
    by_hand = mest.stack(m=eq.glm("y", products), effect=eq.g_formula(*arms))
    same(fit["effect.ate"], mest.fit(by_hand, F.join(pd.get_dummies(F.region)))["effect.ate"])


def test_a_row_changed_by_hand_cannot_pass_a_formula_by():
    def copied(theta, row):
        return theta.predict("m", {**row, "d": 1.0})

    def in_place(theta, row):
        row["d"] = 1.0
        return theta.predict("m", row)

    for treated in copied, in_place:
        with pytest.raises(mest.InputError, match="changed by hand"):
            mest.fit(mest.stack(m=eq.glm("y", "d * running"), mean=eq.mean(treated)), F)


def test_a_category_as_a_multinomial_response():
    fit = mest.fit(eq.multinomial("region", "running", classes=3), F)
    theirs = sm.MNLogit(F.region, sm.add_constant(F.running)).fit(disp=0, cov_type="HC0", tol=1e-12)
    close(fit.estimate, theirs.params, 1e-7)
    close(fit.se, theirs.bse, 1e-7)


def test_dropped_rows_may_take_a_level_with_them():
    frame = F.assign(y=F.y.mask(F.region == "west"))
    model = eq.glm("y", "region + running")
    theirs = smf.ols("y ~ region + running", frame.dropna()).fit(cov_type="HC0")
    with pytest.raises(mest.InputError, match="missing='drop'"):
        mest.fit(model, frame)
    with pytest.warns(mest.MestWarning, match=f"Dropped {frame.y.isna().sum()} rows"):
        fit = mest.fit(model, frame, missing="drop")
        agrees(mest.sandwich(model, frame, theirs.params.to_numpy(), missing="drop"), theirs)
    agrees(fit, theirs)
    assert fit.n_dropped == frame.y.isna().sum()


@pytest.mark.parametrize(
    "model, options, words",
    [
        (eq.glm("y", "incme"), {}, "Did you mean 'income'"),
        (eq.glm("region", "income"), {}, "'region' must be binary"),
        (eq.glm("y", "region", intercept=False), {}, "intercept=False"),
        (eq.glm("I(y + 9)", "d", family="binomial"), {}, "between 0 and 1"),
        (eq.multinomial("region", "d", classes=4), {}, "3 levels"),
        (eq.mean("y"), {"missing": "omit"}, "not recognised"),
        (eq.mean("I(y.where(g > 3))"), {"missing": "drop", "lags": 2}, "neighbours in time"),
    ],
)
@pytest.mark.filterwarnings("ignore:Dropped")
def test_mistakes(model, options, words):
    with pytest.raises(mest.InputError, match=words):
        mest.fit(model, F, **options)
