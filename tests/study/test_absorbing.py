"""`absorb=` in the kit and the estimators. That it equals dummies is in the invariance suite."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import mest
from mest import iv
from tests.support import ROLES, close, nested, same

F = nested()
X = ROLES | {"covariates": ["a", "b"]}
BOTH = X | {"absorb": ["hospital", "month"]}
DUMMIES = ROLES | {"covariates": "a + b + hospital + C(month)"}
SEVERAL = {"instrument": ["z", "above", "running"]}


def test_tests_and_sets_after_absorbing_equal_those_with_dummies():
    ours, theirs = (iv.tsls(F, **options | SEVERAL, weights="w") for options in (BOTH, DUMMIES))
    same(ours.first_stage, theirs.first_stage)
    close(ours.first_stage.f_statistic, theirs.first_stage.f_statistic)
    close(ours.j_test.statistic, theirs.j_test.statistic)
    ours, theirs = (
        iv.tsls(F, **options | {"instrument": ["z", "event"]}) for options in (BOTH, DUMMIES)
    )
    close(ours.sargan.statistic, theirs.sargan.statistic)
    close(ours.weak_iv_set(), theirs.weak_iv_set())
    assert "Absorbed: hospital (40 levels), month (12 levels)." in str(ours)


def test_gmm_is_that_of_the_columns_without_the_effects():
    from linearmodels import IVGMM

    sampling = {"method": "gmm", "cluster": "g", "instrument": ["z", "event"]}
    ours = iv.tsls(F, **X | sampling, absorb="month")
    columns = F[["y", "d", "z", "event", "a", "b"]]
    left = (columns - columns.groupby(F.month).transform("mean")).assign(one=1.0)
    parts = left.y, left[["one", "a", "b"]], left.d, left[["z", "event"]]
    theirs = IVGMM(*parts, weight_type="clustered", clusters=F.g).fit(
        cov_type="clustered", clusters=F.g
    )
    close([ours.estimate, ours.se], [theirs.params["d"], theirs.std_errors["d"]])
    dummies = iv.tsls(F, **ROLES | sampling, covariates="a + b + C(month)")
    close([ours.estimate, ours.j_test.statistic], [dummies.estimate, dummies.j_test.statistic])


def test_several_treatments_equal_dummies():
    roles = {"treatment": ["d", "above"], "instrument": ["z", "running", "event"]}
    ours, theirs = (iv.tsls(F, **options | roles) for options in (BOTH, DUMMIES))
    same(ours, theirs)
    close(ours.first_stage.conditional_f, theirs.first_stage.conditional_f)


def test_an_interaction_equals_a_column_of_its_cells():
    cells = F.assign(cell=F.hospital + F.ward.astype(str))
    options = X | {"cluster": "hospital", "correction": "hc1"}
    same(
        iv.tsls(F, **options, absorb=[("hospital", "ward")]),
        iv.tsls(cells, **options, absorb="cell"),
    )


def test_absorbed_covariates_and_spare_instruments_are_named_and_dropped():
    frame = F.assign(beds=F.groupby("hospital").a.transform("mean") + 1e4, both=F.month + F.region)
    expected = iv.tsls(F, **BOTH)
    with pytest.warns(mest.MestWarning, match="covariate 'beds': 'hospital' absorbs"):
        same(iv.tsls(frame, **BOTH | {"covariates": ["a", "beds", "b"]}), expected)
    with pytest.warns(mest.MestWarning, match="instrument 'both': 'hospital', 'month' absorbs"):
        same(iv.tsls(frame, **BOTH | {"instrument": ["both", "z"]}), expected)
    with pytest.raises(mest.IdentificationError, match="instrument 'beds' does not vary.*hospital"):
        iv.tsls(frame, **BOTH | {"instrument": "beds"})
    with pytest.raises(mest.IdentificationError, match="instrument 'z' does not vary"):
        iv.weighted_late(F.assign(z=F.region % 2), **BOTH)


@pytest.mark.parametrize("estimator", [iv.weighted_late, iv.dr_late])
def test_levels_without_overlap_are_dropped_and_the_estimand_says_so(estimator):
    frame = F.assign(z=F.z.where(F.hospital != "H07", 1))
    lost = (F.hospital == "H07").sum()
    with pytest.warns(mest.MestWarning, match=f"Dropped {lost} rows in levels of 'hospital'"):
        result = estimator(frame, **X, absorb="hospital")
    same(result, estimator(frame[frame.hospital != "H07"], **X, absorb="hospital"))
    assert "in which z takes both values" in result.estimand


def test_a_treatment_that_is_constant_in_a_level_and_arm_keeps_its_rows():
    frame = F.assign(d=F.d.where((F.hospital != "H07") | (F.z == 1), 0))
    result = iv.dr_late(frame, **X, absorb="hospital", folds=1)
    assert result.n == len(F)
    assert 0 < result.predictions["treatment_0"][F.hospital == "H07"].mean() < 0.05


def test_cross_fitted_predictions_are_those_of_a_ridge_on_the_other_folds():
    frame = F.assign(fold=np.arange(len(F)) % 3)
    ours = iv.dr_late(frame, **X, absorb="hospital", folds="fold").predictions["outcome_1"]
    # Scaling the covariates up spares them the penalty.
    x = np.column_stack([1e5 * F[["a", "b"]], F.hospital.str.get_dummies()])
    train = (frame.fold != 0) & (F.z == 1)
    theirs = Ridge(0.16, solver="svd").fit(x[train], F.y[train]).predict(x[frame.fold == 0])
    close(ours[frame.fold == 0], theirs, 0, 1e-6)


def test_folds_split_the_clusters_that_hold_whole_levels():
    result = iv.dr_late(F, **X, absorb="hospital", cluster="hospital")
    assert "folds that split clusters" in result.method
    close(result.estimate, iv.dr_late(F, **X, absorb="hospital").estimate)
    with pytest.raises(mest.InputError, match="lie inside one fold"):
        iv.dr_late(F.assign(fold=F.region % 2), **X, absorb="hospital", folds="fold")


def test_a_researchers_coefficients_from_zeros_are_absorbing():
    def psi(theta, row):
        return {"b": row["x"] * (row["y"] - row["x"] @ theta["b"])}

    ours, theirs = (iv.Study(F, **options) for options in (BOTH, DUMMIES))
    same(*(study.fit(psi, {"b": study.zeros()})[["b[a]", "b[b]"]] for study in (ours, theirs)))
    with pytest.raises(mest.InputError, match="Nothing in this fit would use absorb="):
        ours.fit(psi, {"b": np.zeros(3)})


def test_what_cannot_honour_absorb_refuses_it():
    for slip, message in [
        (lambda: iv.dr_late(F, **BOTH, learner=Ridge()), "Only GLM"),
        (lambda: iv.tsls(F, **BOTH | SEVERAL, method="liml", correction="hc3"), "not for LIML"),
        (lambda: iv.tsls(F, **BOTH | SEVERAL, method="liml").bootstrap(5), "multiplier"),
        (lambda: iv.matched_late(F, **BOTH), "matched_late cannot honour absorb="),
        (lambda: iv.synthetic_cace(F, **BOTH), "synthetic_cace cannot honour absorb="),
        (lambda: iv.tsls(F, **X, absorb="z"), "only one role"),
        (lambda: iv.tsls(F, **X, absorb=F.hospital), "takes columns by name"),
    ]:
        with pytest.raises(mest.InputError, match=message):
            slip()


def test_a_category_with_many_levels_points_to_absorb():
    frame = F.assign(many=(np.arange(len(F)) % 600).astype(str).astype(object) + "x")
    with pytest.warns(mest.MestWarning, match="'many' has 600 levels.*absorb="):
        iv.Study(frame, **ROLES, covariates=["many"])


def test_simulated_claims_can_have_thousands_of_hospitals_and_dates():
    frame = mest.datasets.claims(60_000, hospitals=3000, months=18, comorbidities=2)
    assert frame.hospital.nunique() > 2950 and frame.month.nunique() == 18
    assert frame.admitted.between("2016-01-01", "2017-06-30").all()
    assert (frame.groupby("surgeon").hospital.nunique() == 1).all()


def test_cross_fitting_small_levels_points_to_one_fold():
    study = iv.Study(
        F.assign(site=np.arange(len(F)) // 20), outcome="event", absorb="site", folds=2
    )
    with pytest.warns(mest.MestWarning, match="'site' has under 30 rows.*folds=1"):
        study.predict({"risk": iv.Nuisance("y")})
