"""Likelihoods from naive starts: the right value, or a diagnosis that is true."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from delicatessen.data import load_inderjit
from jax.scipy import special, stats
from scipy.optimize import curve_fit
from statsmodels.othermod.betareg import BetaModel

import mest
from mest import equations as eq
from tests.support import close, nested, regression_data, same

DATA = regression_data()
RESPONSE, DOSE = load_inderjit().T
ASSAY = {"x": DOSE, "y": RESPONSE}


def normal(theta, row):
    return stats.norm.logpdf(row["y"], row["x"] @ theta[:-1], jnp.exp(theta[-1]))


def squares(curve):
    return lambda theta, row: -((row["y"] - curve(row["x"], *theta)) ** 2) / 2


def emax(x, baseline, change, half):
    return baseline + change * x / (half + x)


def mixture(theta, row):
    parts = jax.nn.log_sigmoid(jnp.array([1, -1]) * theta[0])
    return special.logsumexp(parts + stats.norm.logpdf(row["y"], theta[1:3], jnp.exp(theta[3:])))


def test_it_takes_the_options_of_fit(tmp_path):
    import pandas as pd

    frame = pd.DataFrame({"a": DATA["x"][:, 1], **{k: DATA[k] for k in "ygw"}})
    frame.to_parquet(tmp_path / "rows.parquet")
    peer = sm.WLS(frame.y, DATA["x"][:, :2], frame.w).fit(
        cov_type="cluster", cov_kwds={"groups": frame.g, "use_correction": False}
    )

    def objective(theta, row):
        return normal(theta, {"x": jnp.array([1.0, row["a"]]), "y": row["y"]})

    for data in frame, mest.scan(tmp_path):
        fit = mest.maximize(objective, data, np.zeros(3), cluster="g", weights="w")
        close([fit.estimate[:2], fit.se[:2]], [peer.params, peer.bse])


def test_with_level_effects_it_equals_least_squares_with_dummies():
    frame = nested()

    def objective(theta, row):
        mean = theta["slope"] * row["a"] + theta["hospital"]
        return stats.norm.logpdf(row["y"], mean, jnp.exp(theta["log_scale"]))

    init = {"slope": 0.0, "log_scale": 0.0, "hospital": mest.per_level("hospital")}
    peer = sm.formula.ols("y ~ a + hospital", frame).fit(cov_type="HC0")
    fit = mest.maximize(objective, frame, init)["slope"]
    close([fit.estimate, fit.se], [peer.params["a"], peer.bse["a"]])


def test_as_a_block_it_reads_earlier_blocks_and_is_read_by_later_ones():
    def spread(theta, row):
        return stats.norm.logpdf(row["y"], theta.predict("mean", row), jnp.exp(theta["log_scale"]))

    model = mest.stack(
        mean=eq.glm("y", "x"),
        log_scale=eq.likelihood(spread, -3.0),
        scale=(lambda theta, row: jnp.exp(theta["log_scale"]) - theta["scale"], 0.0),
    )
    squared = sm.OLS(DATA["y"], DATA["x"]).fit().resid ** 2
    found, scale = mest.fit(model, DATA)["scale"], squared.mean() ** 0.5
    close([found.estimate, found.se], [scale, squared.std() / 400**0.5 / (2 * scale)])


def test_a_saddle_is_warned_of_by_fit_and_left_by_maximize():
    best = curve_fit(emax, DOSE, RESPONSE, [8, -9, 4], xtol=1e-14, ftol=1e-14)[0]
    for change in lambda s: s, lambda s: s[::-1] * np.array([1.0, -3.0, 0.1]):
        with pytest.warns(mest.MestWarning, match="saddle.*mest.maximize"):
            mest.fit(lambda t, row, f=change: f(jax.grad(squares(emax))(t, row)), ASSAY, np.ones(3))
    close(mest.maximize(squares(emax), ASSAY, np.ones(3)).estimate, best, 1e-5)


def test_a_symmetric_start_does_not_hold_a_mixture():
    from sklearn.mixture import GaussianMixture

    random = np.random.default_rng(0)
    y = np.append(random.normal(54, 6, 100), random.normal(80, 6, 170))
    peer = GaussianMixture(2, tol=1e-14, reg_covar=0, max_iter=5000, random_state=0).fit(y[:, None])
    found = [
        mest.maximize(mixture, {"y": y}, np.zeros(5)),
        mest.fit(jax.grad(mixture), {"y": y}, np.array([0.0, 65, 75, 0, 0])),
    ]
    for fit in found:
        close(np.sort(fit.estimate[1:3]), np.sort(peer.means_.ravel()), 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_order_and_scale_of_the_equations_do_not_matter(seed):
    random = np.random.default_rng(seed)
    data = DATA | {"y": 60 + 15 * DATA["y"]}
    mix = np.eye(4)[random.permutation(4)] * random.choice([-1, 1], 4) * random.lognormal(0, 2, 4)
    fit = mest.fit(lambda theta, row: mix @ jax.grad(normal)(theta, row), data, np.zeros(4))
    peer = sm.OLS(data["y"], data["x"]).fit()
    close(fit.estimate, [*peer.params, np.log(peer.ssr / 400) / 2])


def test_a_runaway_is_given_up_early_and_a_pole_is_not_leapt():
    time = np.linspace(0.1, 3, 40)
    decay = 2 * np.exp(-0.7 * time) + np.random.default_rng(0).normal(0, 0.05, 40)
    level = np.repeat([0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 2)
    velocity = np.array([76.0, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200])
    for curve, x, y in [
        (lambda x, a, b: a * np.e ** (-b * x), time, decay),
        (lambda x, a, b: a * x / (b + x), level, velocity),
    ]:
        fit = mest.fit(jax.grad(squares(curve)), {"x": x, "y": y}, np.ones(2))
        close(fit.estimate, curve_fit(curve, x, y, np.ones(2), xtol=1e-14, ftol=1e-14)[0], 1e-5)
        assert fit.diagnostics.passes < 100


def test_a_start_that_is_singular_is_not_blamed_on_the_columns():
    engel = sm.datasets.engel.load_pandas().data
    data = {"x": sm.add_constant(engel.income.to_numpy()), "y": engel.foodexp / engel.income}

    def beta(theta, row):
        mean, precision = jax.nn.sigmoid(row["x"] @ theta[:2]), jnp.exp(theta[2])
        return stats.beta.logpdf(row["y"], mean * precision, (1 - mean) * precision)

    peer = BetaModel(data["y"], data["x"]).fit([1, -3e-4, 3], method="newton", disp=0)
    close(mest.fit(jax.grad(beta), data, np.zeros(3)).estimate, peer.params, 1e-5)


def test_each_diagnosis_is_offered_only_where_it_is_true():
    def said(objective, data, size):
        with pytest.raises(mest.MestError) as caught:
            mest.fit(jax.grad(objective), data, np.ones(size))
        return str(caught.value)

    line = {"x": DOSE + 0.5, "y": (DOSE + 0.5) ** 2}
    no_plateau = said(squares(lambda x, a, b: a * x / (jnp.exp(b) + x)), line, 2)
    assert "init" in no_plateau and "separation" not in no_plateau and "collin" not in no_plateau
    product = said(squares(lambda x, a, b: a * b * x), ASSAY, 2)
    assert "separation" not in product and "collinear" not in product
    assert "collinear" in said(squares(lambda x, a, b: (a + 2 * b) * x), ASSAY, 2)


def test_what_has_no_maximum_is_refused():
    with pytest.raises(mest.ConvergenceError, match="loss, return minus"):
        mest.maximize(lambda theta, row: (row["y"] - theta) ** 2, DATA, 0.0)
    split = DATA | {"y": 1.0 * (DATA["x"][:, 1] > 0)}
    with pytest.raises(mest.ConvergenceError, match="separation"):
        mest.maximize(
            lambda t, r: jax.nn.log_sigmoid((2 * r["y"] - 1) * r["x"] @ t), split, np.zeros(3)
        )
    with pytest.raises(mest.InputError, match="one number for one row"):
        mest.maximize(lambda theta, row: row["x"] - theta, DATA, np.zeros(3))


def test_a_gee_that_iterates_its_correlation_converges():
    frame = nested(600).assign(y=lambda f: 10 * (f.y + f.g % 5))

    def gee(theta, group):
        present = 1.0 * group["present"]
        x = jnp.column_stack([present, group["a"] * present])
        residual = group["y"] * present - x @ theta["beta"]
        pairs = jnp.outer(present, present) - jnp.diag(present)
        working = jnp.eye(len(present)) + jax.lax.stop_gradient(theta["rho"]) * pairs
        return {
            "beta": x.T @ jnp.linalg.solve(working, residual),
            "variance": residual @ residual - theta["variance"] * present.sum(),
            "rho": residual @ pairs @ residual - theta["rho"] * theta["variance"] * pairs.sum(),
        }

    fit = mest.fit(
        gee, mest.grouped(frame, "g"), {"beta": np.zeros(2), "variance": 1.0, "rho": 0.0}
    )
    peer = sm.GEE(
        frame.y, sm.add_constant(frame.a), frame.g, cov_struct=sm.cov_struct.Exchangeable()
    )
    close(fit.estimate["beta"], peer.fit().params, 1e-3)  # it has other degrees of freedom


def test_grouped_pads_masks_and_refuses():
    frame = nested(300)
    groups = mest.grouped(frame, "hospital")
    own = frame[frame.hospital == groups["hospital"][3]]
    close(groups["y"][3][groups["present"][3]], own.y, 0)
    by_group = mest.fit(lambda t, g: (g["present"] * (g["y"] - t)).sum(), groups, 0.0)
    same(by_group, mest.fit(eq.mean("y"), frame, cluster="hospital"))
    lopsided = {"g": np.maximum(np.arange(100_000), 50_000), "y": np.zeros(100_000)}
    with pytest.raises(mest.InputError, match="50,001 rows, would take 40.0 GB.*cluster='g'"):
        mest.grouped(lopsided, "g")


def test_a_psi_that_closes_over_the_sample_warns():
    y = DATA["y"]
    with pytest.warns(mest.MestWarning, match="closes over the whole column 'y'"):
        mest.fit(lambda theta, row: jnp.abs(row["y"] - y).mean() - theta, DATA, 0.0)


def test_a_limit_is_seen_through_rounding_and_one_that_no_row_reaches_warns():
    data, model = DATA | {"y": np.maximum(DATA["y"], 0.1)}, eq.tobit("y", "x", lower=0.1)
    rounded = mest.fit(model, data | {"y": data["y"].astype("float32")})
    close(rounded.estimate, mest.fit(model, data).estimate, 1e-5)
    with pytest.warns(mest.MestWarning, match="no row is censored"):
        mest.fit(eq.tobit("y", "x", lower=0), data)


def test_a_time_before_follow_up_is_refused():
    with pytest.raises(mest.InputError, match="'t' must be zero or more"):
        mest.fit(eq.pooled_logistic("t", "e", times=[1, 2]), {"t": [1, 2, -99], "e": [1, 0, 1]})


def test_groups_may_be_weighted_and_clustered_by_what_is_constant_within_them():
    frame = nested(600).assign(id=lambda f: np.arange(600) // 3).assign(w=lambda f: 1 + f.id % 4)
    frame["site"] = (frame.id % 50).astype(str)
    groups, options = mest.grouped(frame, "id"), {"cluster": "site", "weights": "w"}

    def psi(theta, group):
        return (group["y"] - theta).sum()

    same(mest.fit(psi, groups, 0.0, **options), mest.fit(eq.mean("y"), frame, **options))
    with pytest.raises(mest.InputError, match="'y' varies within"):
        mest.fit(psi, groups, 0.0, cluster="y")


@pytest.mark.parametrize("truth", [{"mean": 2.0}, {"maen": 2.0}, {"mean": 2.0, "lgo": 1.0}])
@pytest.mark.usefixtures("small_heap")
def test_each_simulated_estimator_needs_its_own_truth(truth):
    estimators = {"mean": lambda y: (y.mean(), y.std()), "log": lambda y: (y.sum(), y.std())}
    with pytest.raises(mest.InputError, match="truth has nothing for.*'mean', 'log'"):
        mest.simulate(lambda random: random.random(5), estimators, reps=3, truth=truth)
