"""Values that are missing by design."""

import jax
import jax.numpy as jnp
import pytest

import mest
from mest import equations as eq
from tests.support import close, same, trial

WHOLE = trial()
F = WHOLE.assign(y=WHOLE.y.where(WHOLE.z == 1), region=WHOLE.region.where(WHOLE.z == 1))
SEEN = WHOLE[WHOLE.z == 1]


@pytest.mark.parametrize("subset", ["z", "I(z > 0)", lambda theta, row: row["z"] * row["w"]])
def test_a_block_ignores_what_is_missing_outside_its_subset(subset, tmp_path):
    model = mest.stack(share=eq.mean("z"), b=eq.glm("y", "region + np.log(income)", subset=subset))
    F.sort_values("z").to_parquet(tmp_path / "rows.parquet")
    expected = mest.fit(eq.glm("y", "region + np.log(income)"), SEEN)
    for data in F, mest.scan(tmp_path, batch_rows=50):
        fit = mest.fit(model, data)
        same(fit.take([1, 2, 3, 4]), expected)
        assert fit.n == len(F)


def test_what_is_missing_where_it_is_read_is_still_missing():
    inside = F.assign(y=F.y.where(F.g != 1))
    lost = ((F.g == 1) & (F.z == 1)).sum()
    with pytest.raises(mest.InputError, match=f"{lost} rows have missing values"):
        mest.fit(eq.mean("y", subset="z"), inside)
    with pytest.warns(mest.MestWarning, match=f"Dropped {lost} rows"):
        close(mest.fit(eq.mean("y", subset="z"), inside, missing="drop").estimate, inside.y.mean())
    everywhere = mest.stack(b=eq.glm("d", ["y"], subset="z"), mean=eq.mean(eq.prediction("b")))
    with pytest.raises(mest.InputError, match="missing values.*'y'"):
        mest.fit(everywhere, F)


def test_kept_values_may_be_masked_in_a_psi_or_an_objective(tmp_path):
    expected = mest.fit(eq.mean("y"), SEEN)
    F.to_parquet(tmp_path / "rows.parquet")

    def psi(theta, row):
        return jnp.where(jnp.isnan(row["y"]), 0.0, row["y"] - theta)

    def objective(theta, row):
        return jnp.where(row["z"] == 1, -((row["y"] - theta) ** 2), 0.0)

    for data in F, mest.scan(tmp_path):
        same(mest.fit(psi, data, 0.0, missing="keep"), expected)
    same(mest.maximize(objective, F, 0.0, missing="keep"), expected)


def test_nan_that_reaches_psi_names_its_column():
    frame = F.assign(w=F.w.where(F.z == 1))

    def masked(theta, row):
        return jnp.where(row["z"] == 1, row["w"] * (row["y"] - theta) ** 2, 0.0)

    for psi, words in [
        (lambda t, row: row["z"] * (row["y"] - t) * jnp.nan_to_num(row["w"]), "column 'y' reach"),
        (jax.grad(masked), "column 'w', 'y' reach.*Inside jax.grad"),
    ]:
        with pytest.raises(mest.InputError, match=words):
            mest.fit(psi, frame, 0.0, missing="keep")
    with pytest.raises(mest.InputError, match="not for clusters"):
        mest.fit(eq.mean("d"), frame, weights="w", missing="keep")


@pytest.mark.parametrize(
    "block",
    [
        eq.mean("income", subset="gap"),
        eq.pooled_logistic("gap", "d", times=[0.5, 1]),
        eq.multinomial("gap", ["d"], classes=2),
        eq.rogan_gladen("d", "z", "gap"),
    ],
)
def test_a_block_that_compares_a_column_does_not_hide_its_gaps(block):
    frame = WHOLE.assign(gap=(1.0 * (WHOLE.y > WHOLE.y.median())).where(WHOLE.g != 1))
    with pytest.raises(mest.InputError, match="column 'gap' reach psi"):
        mest.fit(block, frame, missing="keep")
