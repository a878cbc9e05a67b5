"""Small studies and independent answers that several test files share."""

import numpy as np
import pandas as pd
from hypothesis import HealthCheck, settings
from scipy.interpolate import BSpline

import ajlstat


def examples(count):
    return settings(
        max_examples=count, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )


def model_of(study, formula=None, data=None, **options):
    data = study.data if data is None else data
    return ajlstat.ajl(formula or study.formula, data, time="t", groups="id", **options)


def long_table(t, **columns):
    """One row a visit, from arrays that broadcast to subjects × visits."""
    columns = {"id": np.arange(len(t))[:, None], "t": t, **columns}
    return pd.DataFrame({name: np.broadcast_to(values, t.shape).ravel() for name, values in columns.items()})


def schedule(n_subjects, n_visits):
    """The times of a balanced trial, and its arms."""
    return np.tile(np.arange(float(n_visits)), (n_subjects, 1)), np.arange(n_subjects)[:, None] % 2


def fit_of(formula, data, options=None, **roles):
    return ajlstat.ajl(formula, data, time="t", groups="id", **roles).fit(**options or {})


def uniform_splines(times, size, degree=3):
    low, high = times.min(), times.max()
    knots = np.r_[[low] * degree, np.linspace(low, high, size - degree + 1), [high] * degree]
    return BSpline.design_matrix(times, knots, degree).toarray()


def spline_design(data, columns, size):
    """The N × pM design that the package never builds, the intercept's block first."""
    basis = uniform_splines(data["t"].to_numpy(), size)
    return np.hstack([basis, *(data[[column]].to_numpy() * basis for column in columns)])


def covariance_matrix(times, results, outcome):
    """One subject's working covariance, from the figures that ``working_covariance`` documents."""
    working = results.working_covariance
    if outcome in working["by_visit"]:
        return working["by_visit"][outcome].loc[times, times].to_numpy()
    own = working["by_outcome"].loc[outcome]
    scales_trend = own["scale_of"] == "all"
    own = (
        own.drop(["structure", "scale_of", "weights_of"])
        .astype(float)
        .fillna({"range": 1.0, "scale_first": 1.0, "scale_last": 1.0})
        .fillna(0.0)
    )
    first, last = results.conf_band("Intercept")["time"].iloc[[0, -1]]
    middle = times - (first + last) / 2
    both = own["slope_correlation"] * own["slope_sd"] * own["sd"] * own["subject"] ** 0.5
    trend = own["slope_sd"] ** 2 * np.outer(middle, middle) + both * np.add.outer(middle, middle)
    serial = own["serial"] * np.exp(-np.abs(np.subtract.outer(times, times)) / own["range"])
    trend, within = (
        trend + own["sd"] ** 2 * own["subject"],
        own["sd"] ** 2 * (serial + own["noise"] * np.eye(len(times))),
    )
    log_scale = np.polyfit([first, (first + last) / 2, last], np.log([own["scale_first"], 1, own["scale_last"]]), 2)
    scale = np.exp(np.polyval(log_scale, times))
    return (within + scales_trend * trend) * np.outer(scale, scale) + (1 - scales_trend) * trend


def whitening_matrix(covariance, weights=1.0):
    """W with W'W the inverse of one subject's covariance, by dense algebra."""
    return np.linalg.inv(np.linalg.cholesky(covariance)) * np.sqrt(weights)


def in_r(code, **values):
    """The numbers that R code gives, with these frames and arrays as its variables."""
    from rpy2 import robjects
    from rpy2.robjects import numpy2ri, pandas2ri

    environment = robjects.r("new.env()")
    with (robjects.default_converter + numpy2ri.converter + pandas2ri.converter).context():
        for name, value in values.items():
            environment[name] = value
    run = robjects.r("function(code, where) as.numeric(unlist(suppressMessages(eval(parse(text = code), where))))")
    return np.array(list(run(code, environment)))


def notes_of(results):
    """The summary as one line, so that a phrase is found wherever it was wrapped."""
    return " ".join(str(results.summary()).split())
