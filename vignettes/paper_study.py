# %% [markdown]
# # The paper's simulation study
#
# **The question.** When the truth is known, how well does each method predict, estimate the curves, find the
# covariates that matter and count the intercept's changepoints? And do we get the figures that Chen and Ran
# published (arXiv 2601.04499)?
#
# Scenario S1 has 100 subjects, 30 visits, 5 outcomes and 100 covariates. Five slopes are sine waves, five step at
# t = 1/2 and the rest are 0. The intercept steps at 1/3 and 2/3. The other scenarios each change one thing:
#
# | S2 | S3 | S4 | S5 | S6 | S7 | S8 |
# |---|---|---|---|---|---|---|
# | 50 subjects | 200 subjects | 300 covariates | collinear covariates | more correlated errors | t₃ errors | outliers |
#
# `AJLSTAT_RUNS` sets the runs of each scenario (20) and `AJLSTAT_JOBS` the processes (1). Each run is saved under
# `AJLSTAT_OUTPUT` as it ends, so the study can be stopped, resumed and extended. Delete the `cache` folder there
# after changing a method. `AJLSTAT_QUICK=1` does two runs of S1 alone, which checks the code and measures little.

# %%
from itertools import product

import matplotlib.pyplot as plt
import pandas as pd
from support import published
from support.methods import METHODS
from support.runs import Run, run_all
from support.scoring import score_coverage, score_method, score_shrinkage
from support.settings import N_JOBS, N_RUNS, OUTPUT, QUICK
from support.tables import show, summarize

folder = OUTPUT / "paper_study"
scenarios = ["S1"] if QUICK else [f"S{number}" for number in range(1, 9)]


def study(score, scenarios, methods):
    runs = [Run(*run) for run in product(scenarios, methods, range(N_RUNS))]
    return run_all(score, runs, folder / "cache", N_JOBS)


# %% [markdown]
# ## Six methods on the same data
#
# | Method | The call |
# |---|---|
# | AJL | `fit_regularized()` on 15 cubic splines with even knots |
# | JLL | The same with `adaptive=False` |
# | S-AJL | AJL on one outcome at a time |
# | S-Lasso | scikit-learn's lasso on every spline feature, one outcome at a time |
# | Default | `fit()`, which is this package's and not in the paper |
# | Oracle | Least squares on the true covariates, with the true breaks |
#
# The first four are tuned on five folds of whole subjects. A separate method selects a covariate if any outcome does.

# %%
methods = [*METHODS, "Oracle"]
scores = study(score_method, scenarios, methods)

# %% [markdown]
# **How to read the tables.** A cell is our mean, its Monte Carlo standard error in brackets, and after the slash the
# published figure. `PE` is the squared error on 1,000 fresh subjects without outliers; the noise alone gives 1.
# `ISE_beta` and `ISE_alpha` are the mean squared errors of the slopes and of the intercept. `CP_error` is how far the
# count of the intercept's changepoints is from 2. `TP` and `FP` count true and false covariates selected.

# %%
print(f"{N_RUNS} runs of each scenario\n")
by = ["scenario", "method"]
errors = {"PE": 3, "ISE_beta": 5, "ISE_alpha": 4, "CP_error": 2}
selection = {"TP": 2, "FP": 2, "recall": 3, "precision": 3, "specificity": 3, "F1": 3}
show(summarize(scores, by, errors, published.SIMULATION), folder / "errors.md")
brief = summarize(scores, by, {"PE": 3, "ISE_beta": 5, "CP_error": 2, "FP": 2}, published.SIMULATION)
show(brief.loc["S1"], folder / "first.md")
show(brief["PE"].unstack()[methods], folder / "prediction.md")

# %%
show(summarize(scores, by, selection, published.SIMULATION), folder / "selection.md")

# %% [markdown]
# Means hide the spread, so here is every run. The boxes are ours and the crosses are the published means.

# %%
figure, axes = plt.subplots(2, len(scenarios), figsize=(3 + 1.4 * len(scenarios), 7), sharex=True, sharey="row")
for column, scenario in zip(axes.reshape(2, -1).T, scenarios, strict=True):
    for axis, metric in zip(column, ["PE", "ISE_beta"], strict=True):
        ours = scores[scores["scenario"] == scenario].pivot(index="seed", columns="method", values=metric)
        axis.boxplot(ours[methods], positions=range(len(methods)), manage_ticks=False, flierprops={"markersize": 3})
        axis.plot(published.SIMULATION.loc[scenario, metric].reindex(methods).to_numpy(), "x", color="C3")
        axis.set(yscale="log", ylabel=metric)
        axis.set_xticks(range(len(methods)), methods, rotation=90)
        axis.label_outer()
    column[0].set_title(scenario)
    column[0].yaxis.set_major_formatter("{x:g}")
    column[0].set_yticks([1, 2, 3, 5, 10])
    column[0].minorticks_off()
figure.tight_layout()
plt.show()

# %% [markdown]
# ## Why are the published errors larger?
#
# Two checks on S1. The first is least squares on the true covariates, on the paper's basis, told nothing of the
# breaks: no oracle should do worse than that. The second is the plain group lasso at fixed penalties, from about
# the one that cross-validation picks to thirty times as much.

# %%
penalties = [f"lambda_g={penalty}" for penalty in (0.01, 0.03, 0.1, 0.3)]
shrunk = study(score_shrinkage, ["S1"], ["Unpenalised", *penalties])
digits = {"PE": 3, "ISE_beta": 5, "ISE_alpha": 4, "TP": 2, "FP": 2}
show(summarize(shrunk, ["method"], digits), folder / "shrinkage.md")
print("Published:", published.SIMULATION.loc["S1", list(digits)].to_string(), sep="\n")

# %% [markdown]
# The published oracle is far above the unpenalised fit, so neither the basis nor the noise explains its error. A
# penalty much stronger than the tuned one gives errors of the published size, with few false covariates. Shrinkage
# is therefore enough to account for the gap. This does not show what the authors' code did.
#
# ## S9: coverage against basis size
#
# How often does AJL's pointwise 95% band for the intercept hold the truth? The paper does not say at which times it
# looks, so we give the 30 visit times and an even grid of 200. It also has 40 basis functions, which 30 distinct
# times cannot identify and the package refuses. `Unfused` is AJL on 15 functions with `lambda_alpha=0`, which shows
# what fusing the intercept does to its band.

# %%
sizes = pd.Series({f"M={size}": size for size in ((5, 15) if QUICK else (5, 15, 25, 30))})
coverage = study(score_coverage, ["S9"], [*sizes.index, "Unfused", "Default"])
reference = published.COVERAGE.rename(columns={"coverage": "at_visits"})
show(summarize(coverage, ["method"], {"at_visits": 3, "on_grid": 3}, reference), folder / "coverage.md")

figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
for name, label in {"at_visits": "AJL, at the visits", "on_grid": "AJL, on the grid"}.items():
    ours = coverage.groupby("method")[name].agg(["mean", "sem"]).loc[sizes.index]
    axis.errorbar(sizes, ours["mean"], 2 * ours["sem"], marker="o", capsize=3, label=label)
theirs = published.COVERAGE
axis.errorbar(theirs["size"], theirs["coverage"], 2 * theirs["se"], fmt="x--", color="C3", capsize=3, label="Published")
axis.axhline(0.95, color="grey", linewidth=1, label="Nominal")
axis.set(xlabel="Basis functions", ylabel="Coverage of the intercept, ± 2 errors", ylim=(None, 1))
axis.legend(loc="lower right")
plt.show()

# %% [markdown]
# ## What not to conclude
#
# - **That the default is this far ahead everywhere.** The true curves are exact steps and sine waves, which suits a
#   method that searches for steps. The effects are strong, too, so finding all ten says nothing of weak ones.
# - **That the oracle is a bound.** It spends 15 functions on a sine wave, and the default can spend fewer.
# - **That AJL counts changepoints.** A cubic spline needs several differences to climb one step. The separate lasso
#   fuses nothing, so all 14 of its differences count and its `CP_error` is always 12.
# - **That a gap of one or two Monte Carlo errors is a finding.** A seed gives every scenario the same truth, so the
#   scenarios are not independent checks of one another either.
