"""A Dask frame against the same table in memory."""

import os
import pickle
import re
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st

import ajlstat
from ajlstat.partitions import map_sum
from tests.support import examples

ROLES = {"time": "t", "groups": "id"}


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def table():
    rng, subject, time = np.random.default_rng(0), np.arange(80).repeat(8), np.tile(np.arange(8.0), 80)
    data = pd.DataFrame({"id": subject, "t": time, "site": subject % 10, "z": rng.normal(size=640)})
    data["arm"], data["age"] = rng.choice(["a", "b", "c"], 80)[subject], rng.normal(50, 8, 80)[subject]
    data["dose"], data["w"] = rng.gamma(2, 1, 640), rng.uniform(0.5, 2, 640)
    effect = 2 * (data["arm"] == "b") * (time > 3.5) + np.log(data["dose"]) / 2 + rng.normal(size=80)[subject] / 2
    data["y"], data["count"] = effect + rng.normal(size=640) / 2, rng.poisson(data["w"] * np.exp(effect / 3))
    data["sick"] = np.where(effect + rng.logistic(size=640) > 0.7, "yes", "no")
    return data


@pytest.fixture(scope="module")
def gappy(table):
    rng, data = np.random.default_rng(1), table.copy()
    for name, share in {"y": 0.1, "sick": 0.1, "dose": 0.03, "arm": 0.03, "id": 0.005, "t": 0.005}.items():
        data[name] = data[name].mask(rng.random(len(data)) < share)
    return data


def scattered(data, n_partitions=3):
    """Every subject's rows are spread over the partitions."""
    return dd.from_pandas(data.sample(frac=1, random_state=0), npartitions=n_partitions, sort=False)


def fitted(formula, data, options=None, **roles):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ajlstat.DataWarning)
        results = ajlstat.ajl(formula, data, **ROLES | roles).fit(**options or {})
    return results, [str(each.message) for each in caught if each.category is ajlstat.DataWarning]


def assert_same(on_dask, in_memory):
    (own, own_warnings), (other, warned) = on_dask, in_memory
    assert own_warnings == warned and str(own.summary()) == str(other.summary())
    for read in (
        lambda fit: fit.params,
        lambda fit: fit.bse,
        lambda fit: fit.terms,
        lambda fit: fit.changepoints,
        lambda fit: fit.conf_band(),
        lambda fit: fit.marginal_means(),
        lambda fit: pd.DataFrame([[fit.llf, fit.qic]]),
    ):
        pd.testing.assert_frame_equal(read(own), read(other), rtol=1e-6, atol=1e-9)
    for lazy, known in ((own.fittedvalues, other.fittedvalues), (own.resid, other.resid)):
        pd.testing.assert_frame_equal(lazy.compute().sort_index(), known, rtol=1e-6, atol=1e-8, check_index_type=False)


def test_a_cluster_that_loses_a_worker_gives_the_fit_in_memory(gappy, tmp_path, monkeypatch):
    formula = "y + sick ~ tv(arm) + tv(log(dose)) + tv(z) + bs(age, df=4)"
    roles = {"clusters": "site", "family": {"sick": "binomial"}}
    data = gappy.assign(id=gappy["id"] // 10)
    scattered(data, 2).to_parquet(tmp_path)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    tasks_of, calls, killed = map_sum.tasks_of, [], []
    with dask.config.set(scheduler=None), LocalCluster(**options) as cluster, Client(cluster) as client:

        def with_a_loss(*call):
            calls.append(None)
            if len(calls) == 200:
                holder = max(client.has_what().items(), key=lambda pair: len(pair[1]))[0]
                killed.append(client.run(os.getpid, workers=[holder])[holder])
                os.kill(killed[0], 9)
            return tasks_of(*call)

        monkeypatch.setattr(map_sum, "tasks_of", with_a_loss)
        found = fitted(formula, dd.read_parquet(tmp_path), **roles)
    assert killed and len(calls) > 300
    assert found[0].selected_terms == ["arm", "log(dose)", "bs(age, df=4)"]
    assert set(found[0].changepoints["time"]) == {3.5}
    # The result outlives its cluster.
    assert_same(found, fitted(formula, data, **roles))


def _as_saved(data):
    """Dates, text for subjects and for numbers, and levels in an order of their own."""
    return data.assign(
        t=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * data["t"] + data["id"] % 3, "D"),
        id="s" + data["id"].astype(str),
        z=data["z"].round(2).astype(str),
        arm=pd.Categorical(data["arm"], ["c", "b", "unused", "a"]),
    )[["id", "t", "y", "arm", "z", "age"]]


def _with_daily_shocks(data):
    rng = np.random.default_rng(2)
    day, (heat, shock) = 40 * data["t"].astype(int) + rng.integers(0, 40, len(data)), rng.normal(size=(2, 320))
    return data.assign(t=day, heat=heat[day], y=data["y"] + 2 * shock[day])


CASES = {
    "fixed effects": ("y ~ tv(dose) + tv(arm) + age", lambda data: data, None, {"fixed_effects": True}),
    "counts": ("count ~ arm * I(z - z.mean())", lambda data: data, None, {"family": "poisson", "exposure": "w"}),
    "dropout": (
        "y + other ~ tv(1, shape='linear') + arm",
        lambda data: data.assign(other=data["y"] + data["z"])[data["t"] < 3 + data["id"] % 6],
        None,
        {},
    ),
    "as saved": ("y ~ tv(.)", _as_saved, None, {}),
    "one subject treated, and an outlier": (
        "y ~ policy + z",
        lambda data: data.assign(
            policy=1.0 * (data["id"] == 3) * (data["t"] > 3), y=data["y"].mask(data.index == 77, 999)
        ),
        None,
        {"weights": "w"},
    ),
    "change from baseline": (
        "y ~ tv(1, shape='visits') + tv(C(arm, Treatment('c')), shape='visits', select=False)",
        lambda data: data.assign(y=data["y"] - data.groupby("id")["y"].transform("first")).query("t < 3"),
        {"cov_struct": "unstructured", "cov_type": "model"},
        {},
    ),
    "probability weights, a threshold and a product with time": (
        "y ~ arm * t + I(age > 50) + tv(dose)",
        lambda data: data.assign(w=data["w"].mask(data.index == 5)),
        None,
        {"probability_weights": "w"},
    ),
    "a baseline row, and a treatment in waves": (
        "y ~ y0 + tv(arm) + treated",
        lambda data: data.assign(
            y0=data.groupby("id")["y"].transform("first"), treated=1.0 * (data["t"] > data["site"])
        ),
        None,
        {},
    ),
    "shocks on days that few share": ("y ~ heat", _with_daily_shocks, None, {}),
    "a group with no events": (
        "count ~ arm + z",
        lambda data: data.assign(count=data["count"] * (data["arm"] != "c") / 7),
        None,
        {"family": "poisson"},
    ),
    "fewer subjects than partitions": ("y ~ tv(dose)", lambda data: data.query("id < 2"), None, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_options_give_the_fit_in_memory(table, case):
    formula, prepare, options, roles = CASES[case]
    data = prepare(table)
    assert_same(fitted(formula, scattered(data, 5), options, **roles), fitted(formula, data, options, **roles))


def test_of_a_large_study_only_sums_and_samples_come_back(monkeypatch):
    """The outcome is a score, so that subjects tie, and the samples hang on their covariates."""
    study = ajlstat.simulate(n=30_000, T=4, p=2, s=1, K=1, irregular=True, time_varying=True)
    data, sizes = study.data.assign(t=study.data["t"].round(1), y1=study.data["y1"].round()), []
    data["home"] = data["id"] // 3

    def noting(function):
        def noted(*arguments):
            found = function(*arguments)
            sizes.append(len(pickle.dumps(found)))
            return found

        return noted

    model = ajlstat.ajl("y1 ~ tv(.)", scattered(data), clusters="home", **ROLES)
    monkeypatch.setattr(map_sum, "computed", noting(map_sum.computed))
    found = model.fit(), []
    # The largest is the sample for the covariance: a quarter of the rows' times, weights and residuals.
    assert 0 < max(sizes) < 8 * len(data)
    assert_same(found, fitted("y1 ~ tv(.)", data, clusters="home"))


@pytest.fixture(scope="module")
def results(gappy):
    with dask.config.set(scheduler="sync"):
        return fitted("y ~ arm + log(dose)", scattered(gappy))[0]


def test_predictions_line_up_with_their_frame(results, gappy):
    frame = dd.from_pandas(gappy, npartitions=4)
    lazy = results.predict(frame)
    assert isinstance(lazy, dd.DataFrame) and lazy.divisions == frame.divisions
    pd.testing.assert_series_equal(frame.assign(p=lazy["y"])["p"].compute(), results.predict(gappy)["y"].rename("p"))
    assert results.predict().compute().equals(results.fittedvalues.compute())
    with pytest.raises(ajlstat.DataError, match="no column 'dose'"):
        results.predict(frame.drop(columns="dose"))


def test_a_result_is_saved_and_pickled_whole(results, tmp_path):
    results.save(tmp_path / "fit.ajl")
    for again in (ajlstat.load(tmp_path / "fit.ajl"), pickle.loads(pickle.dumps(results))):
        pd.testing.assert_frame_equal(again.marginal_means("arm"), results.marginal_means("arm"))


def test_what_needs_the_rows_in_memory_is_refused_by_name(results, table):
    frame = scattered(table)
    model = ajlstat.ajl("y ~ tv(z)", frame, **ROLES)
    for name, work in {
        "fit_regularized()": model.fit_regularized,
        "path()": model.path,
        "n_jobs=": lambda: model.fit(n_jobs=2),
        "bootstrap()": results.bootstrap,
        "cross_validate()": results.cross_validate,
        "plot_diagnostics()": results.plot_diagnostics,
        "history=": lambda: results.predict(frame, history=table),
        "predict()": lambda: results.get_prediction(frame),
        "baseline=": lambda: ajlstat.ajl("y ~ z", frame, baseline=table[["id"]], **ROLES),
        "groups=None": lambda: ajlstat.ajl("y ~ z", frame, time="t", groups=None),
        "weights": lambda: ajlstat.ajl("y ~ z", frame, weights=frame["w"], **ROLES),
        "z.rank()": lambda: ajlstat.ajl("y ~ I(z.rank())", frame, **ROLES),
        "pd.qcut": lambda: ajlstat.ajl("y ~ pd.qcut(z, 3)", frame, **ROLES),
    }.items():
        with pytest.raises(ajlstat.AJLError, match="Dask") as caught:
            work()
        assert name in str(caught.value)


@pytest.mark.parametrize(
    ("formula", "spoil", "roles"),
    [
        ("y ~ log(dose)", lambda data: data.assign(dose=data["dose"].mask(data.index % 70 == 0, 0)), {}),
        ("y ~ z", lambda data: data.assign(z=data["z"].mask(data.index % 300 == 0)), {"missing": "raise"}),
        ("count ~ z", lambda data: data.assign(count=data["count"].mask(data.index == 9, -1)), {"family": "poisson"}),
        ("y ~ tv(.)", lambda data: data[["id", "t", "y"]].assign(row=data.index), {}),
        ("y ~ z", lambda data: data.assign(site=1), {"clusters": "site"}),
        ("y ~ z", lambda data: data.iloc[:0], {}),
    ],
)
def test_bad_input_gets_the_error_that_it_gets_in_memory(table, formula, spoil, roles):
    def message(data):
        with pytest.raises(ajlstat.DataError) as caught:
            ajlstat.ajl(formula, data, **ROLES, **roles)
        # Each may name other rows first.
        return re.sub(r"index [\d, ]+", "", str(caught.value))

    assert message(scattered(spoil(table))) == message(spoil(table))


@examples(3)
@given(order=st.permutations(range(6)))
def test_the_order_of_the_files_changes_nothing(table, order, tmp_path_factory):
    folder, files = tmp_path_factory.mktemp("files"), [rows for _, rows in table.groupby(["arm", "sick"])]
    for name, position in enumerate(order):
        files[position].to_csv(folder / f"{name}.csv")
    frame = dd.read_csv(folder / "*.csv", dtype={"arm": "category", "sick": "category"})
    found, expected = (fitted("sick ~ arm + z", own, family="binomial")[0] for own in (frame, table))
    assert str(found.summary()) == str(expected.summary())
    pd.testing.assert_frame_equal(found.params, expected.params, rtol=1e-6)


def test_an_order_of_levels_that_files_declare_is_kept(table, tmp_path):
    for half, rows in table.assign(arm=pd.Categorical(table["arm"], ["c", "a", "b"])).groupby(table["id"] % 2):
        rows.to_parquet(tmp_path / f"{half}.parquet")
    assert ajlstat.ajl("y ~ arm", dd.read_parquet(tmp_path), **ROLES).exog_names[1:] == ["arm[T.a]", "arm[T.b]"]


def test_a_client_takes_numbered_columns_and_is_missed_once_it_has_closed(table):
    numbered = table[["id", "t", "z", "y"]].set_axis(range(4), axis=1)
    with (
        dask.config.set(scheduler=None),
        Client(n_workers=1, processes=False, dashboard_address=None),
    ):
        frame = scattered(numbered).persist()
        model, expected = (ajlstat.ajl("`3` ~ `2`", own, time=1, groups=0) for own in (frame, numbered))
        pd.testing.assert_frame_equal(model.fit().params, expected.fit().params)
    for again in (model.fit, lambda: ajlstat.ajl("`3` ~ `2`", frame, time=1, groups=0)):
        with pytest.raises(ajlstat.DataError, match="Client that held these rows has closed"):
            again()


def test_with_no_client_the_rows_stay_in_this_process(table):
    def noted(values):
        assert os.getpid() == here
        return values

    here, formula = os.getpid(), "y ~ noted(z)"
    with dask.config.set(scheduler=None):
        found = ajlstat.ajl(formula, scattered(table), **ROLES).fit()
    pd.testing.assert_frame_equal(found.params, ajlstat.ajl(formula, table, **ROLES).fit().params)


def test_a_subject_is_never_fitted_in_two_pieces(table):
    early, late = table.query("t < 4"), table.query("t >= 4").astype({"id": str})
    frame = dd.from_delayed([dask.delayed(early), dask.delayed(late)], meta=early.iloc[:0], verify_meta=False)
    with pytest.raises(ajlstat.DataError, match="one dtype"):
        ajlstat.ajl("y ~ z", frame, **ROLES)


def test_cycles_and_events_are_those_in_memory(table):
    data = table.assign(start=np.array([-1, 3, 5, np.nan])[table["id"] % 4])
    data["y"] += np.cos(np.pi * data["t"] / 2) + (data["t"] - data["start"] + 1).clip(0).fillna(0) / 2
    formula = "y ~ tv(1, period=4) + since(start, leads=1) + tv(log(dose))"
    on_dask = fitted(formula, scattered(data), fixed_effects=True)
    assert on_dask[0].n_groups == 60 and "cycle" in on_dask[0].terms.loc["Intercept", "shape"]
    assert_same(on_dask, fitted(formula, data, fixed_effects=True))
