# %% [markdown]
# # Brain waves through the night
#
# **The question.** Do age, sex and the waking EEG predict how a person's delta, theta and alpha power move through
# the night? And when 40 covariates of pure noise are mixed in, which methods leave them out? This follows the
# Sleep-EDF analysis of Chen and Ran (arXiv 2601.04499).
#
# ## The nights
#
# | Set | To | Minute 0 is |
# |---|---|---|
# | `AJLSTAT_SLEEP_EDF` | A folder of `SC4*-PSG.edf` files, from PhysioNet's Sleep-EDF Expanded | Lights-off |
# | `AJLSTAT_SLEEP_TABLE` | A CSV file of log band powers, with the columns below | As the table has it |
# | Neither | The nights are **simulated**, and say nothing about sleep | |
#
# From EDF files, the Fpz-Cz channel is cut into 30-second epochs and each one's periodogram is summed over 0.5 to 4,
# 4 to 8 and 8 to 12 Hz. That needs mne, and the result is saved as `band_powers.csv` to serve as the table next time.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from support import published
from support.cohort import BASELINE, COVARIATES, NOISE, OUTCOMES, WINDOW, make_cohort, split, with_noise
from support.methods import METHODS
from support.nights import COLUMNS, simulate_nights
from support.settings import N_JOBS, N_RUNS, OUTPUT
from support.tables import show, summarize

import ajlstat

folder = OUTPUT / "sleep"
folder.mkdir(parents=True, exist_ok=True)
recordings, table = os.environ.get("AJLSTAT_SLEEP_EDF"), os.environ.get("AJLSTAT_SLEEP_TABLE")
if recordings and table:
    raise ValueError("Set AJLSTAT_SLEEP_EDF or AJLSTAT_SLEEP_TABLE, not both.")
if recordings:
    from support.edf import read_nights

    source, nights = "Sleep-EDF recordings", read_nights(Path(recordings))
    nights.to_csv(folder / "band_powers.csv", index=False)
elif table:
    source, nights = Path(table).name, pd.read_csv(table)
else:
    source, nights = "SIMULATED nights", simulate_nights(60, seed=0)

cohort = make_cohort(nights)
print(f"{source}: {cohort['id'].nunique()} of {nights['subject'].nunique()} people have a complete night,")
print(f"at {cohort['t'].nunique()} times from minute {WINDOW[0]} to {WINDOW[1]}.\n")
print(nights[COLUMNS].head().round(2).to_string(index=False), end="\n\n")

# %% [markdown]
# We keep one night a person, and the four hours from minute 60. Look before fitting: thin lines are people and the
# thick one is their mean. A person who starts high tends to stay high, so there are far fewer independent
# observations than rows. A method that forgets this will mistake noise covariates for effects.

# %%
figure, axes = plt.subplots(1, len(OUTCOMES), figsize=(11, 3.5), layout="constrained")
for axis, band in zip(axes, OUTCOMES, strict=True):
    curves = cohort.pivot(index="t", columns="id", values=band)
    axis.plot(curves.iloc[:, :12], linewidth=0.6, alpha=0.6)
    axis.plot(curves.mean(axis=1), color="black", linewidth=2)
    axis.set(title=band, xlabel="Minute")
axes[0].set_ylabel("Log power")
figure.suptitle(f"{source}: twelve people, and the mean of all")
plt.show()

# %% [markdown]
# ## The methods, on people they have not seen
#
# The 49 candidates are sex, each band's mean over the night's first half hour of rows, five spline columns of age,
# and the noise. A split holds out 30% of the people and standardises by the rest. One split is a lottery, so we
# repeat it with fresh noise: `AJLSTAT_RUNS` times (20, or 2 with `AJLSTAT_QUICK=1`), in `AJLSTAT_JOBS` processes.
#
# The methods are those of the simulation study. We add the training people's mean at each time, which uses no
# covariate: a method has learned something about people only if it beats that.


# %%
def measure(predicted, test, selected, intercept):
    errors = (predicted - test[OUTCOMES]).to_numpy()
    return {
        "MSE": np.mean(errors**2),
        "MAE": np.mean(np.abs(errors)),
        "size": len(selected),
        "noise": len(set(selected) & set(NOISE)),
        "alpha_TV": intercept.diff().abs().sum().mean(),
    }


def compare(cohort, seed):
    rng = np.random.default_rng(seed)
    train, test = split(with_noise(cohort, rng), rng)
    mean = train.groupby("t")[OUTCOMES].mean()
    rows = {}
    for name, method in METHODS.items():
        fit = method(train, OUTCOMES, COVARIATES)
        curves = fit.conf_band(times=mean.index.to_numpy())
        intercept = curves[curves["term"] == "Intercept"].pivot(index="time", columns="outcome", values="estimate")
        rows[name] = measure(fit.predict(test), test, fit.selected_terms, intercept)
        if name in ("AJL", "JLL"):
            rows[name]["CV_MSE"] = fit.tuning["grid"].query("stage == 'screening'")["criterion"].min()
    rows["Mean curve"] = measure(mean.loc[test["t"]].set_axis(test.index), test, [], mean)
    scores = pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
    return scores.assign(gain=scores.loc["Mean curve", "MSE"] - scores["MSE"]).reset_index()


scores = pd.concat(Parallel(n_jobs=N_JOBS)(delayed(compare)(cohort, seed) for seed in range(N_RUNS)))

# %% [markdown]
# **How to read the table.** A cell is the mean over splits and its Monte Carlo error; with real nights the published
# figure follows a slash. `MSE` and `MAE` are on the held-out people, in standard deviations. `gain` is the mean
# curve's MSE less the method's on the same split, so below 0 the covariates did harm. `size` counts the covariates
# selected, `noise` those that are noise, and `alpha_TV` is the intercept's total rise and fall.

# %%
print(f"{source}, {N_RUNS} splits\n")
digits = {"MSE": 3, "gain": 3, "MAE": 3, "size": 1, "noise": 1, "alpha_TV": 2}
show(summarize(scores, ["method"], digits, published.SLEEP if recordings or table else None), folder / "methods.md")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
for axis, name, label in zip(axes, ["gain", "noise"], ["Gain in test MSE", "Noise covariates kept"], strict=True):
    axis.boxplot([scores.loc[scores["method"] == method, name] for method in METHODS], manage_ticks=False)
    axis.set_xticks(range(1, len(METHODS) + 1), list(METHODS))
    axis.axhline(0, color="grey", linewidth=1)
    axis.set_ylabel(label)
figure.suptitle(f"{source}, {N_RUNS} splits")
plt.show()

# %% [markdown]
# Would cross-validation agree? AJL takes its weights from a pilot fit to all the training people, and
# only then holds some out. A noise covariate that fits them by chance has a small weight in every fold. JLL has no
# pilot. Compare what each one's cross-validation promised with what the test people gave.

# %%
tuned = scores.dropna(subset="CV_MSE")
show(summarize(tuned, ["method"], {"CV_MSE": 3, "MSE": 3}), folder / "cross_validation.md")

# %% [markdown]
# ## The effects
#
# For the curves we fit everyone, in log power, with the noise still on offer. Age enters in decades, as one column,
# so that its curve can be read. It is never dropped, since it is what we came to ask about. With the covariates
# centred, the intercept is the night of an average person.

# %%
everyone = with_noise(cohort, np.random.default_rng(0)).assign(decades=cohort["age"] / 10)
centred = ["decades", "male", *BASELINE]
everyone[centred] -= everyone[centred].mean()
formula = f"{' + '.join(OUTCOMES)} ~ tv(decades, select=False) + tv({' + '.join(['male', *BASELINE, *NOISE])})"
results = ajlstat.ajl(formula, everyone, time="t", groups="id").fit()
print(source, results.summary(), sep="\n")

results.plot().suptitle(source)
plt.show()

# %% [markdown]
# Each panel is a term's effect on one band through the night, with a pointwise 95% band. The change in log power
# for ten more years of age, averaged over the window, is:

# %%
effect = results.contrast("decades", at=(cohort["t"].min(), cohort["t"].max()))
show(effect[["estimate", "lower", "upper"]].round(3), folder / "age.md")

# %% [markdown]
# ## Does the night turn?
#
# The paper reports a turn in all three intercepts about 35% of the way through the window, which is minute 144. A turn
# is a change of slope, and not a jump. AJL's changes are the spline differences that it left unfused, so a steady
# drift gives several, and none comes with a test. `shape="segmented"` searches for bends, and says how sure each is.

# %%
paper = METHODS["AJL"](everyone, OUTCOMES, [*centred, *NOISE]).changepoints.query("term == 'Intercept'")
for band in OUTCOMES:
    print(f"AJL, {band}:", paper.loc[paper["outcome"] == band, "time"].round().tolist() or "none")

lines = ajlstat.ajl(f"{' + '.join(OUTCOMES)} ~ tv(1, shape='segmented')", everyone, time="t", groups="id").fit()
bends = lines.changepoints[["outcome", "time", "lower", "upper", "jump", "pvalue"]]
print("Bends:", bends.round(4).to_string(index=False) if len(bends) else "none", sep="\n")

# %% [markdown]
# A smooth curve can turn too. Its rate of change shows where: a band that is clear of 0 on one side of a time, and
# not on the other. Here is the same question without the straight lines, beside a bend at the paper's minute.

# %%
smooth = ajlstat.ajl(f"{' + '.join(OUTCOMES)} ~ 1", everyone, time="t", groups="id").fit()
rates = smooth.conf_band("Intercept", derivative=1)
figure, axes = plt.subplots(1, len(OUTCOMES), figsize=(11, 3), layout="constrained")
for axis, band in zip(axes, OUTCOMES, strict=True):
    own = rates[rates["outcome"] == band]
    axis.fill_between(own["time"], own["lower"], own["upper"], alpha=0.2, linewidth=0)
    axis.plot(own["time"], own["estimate"])
    axis.axhline(0, color="grey", linewidth=1)
    axis.set(title=band, xlabel="Minute")
axes[0].set_ylabel("Change in log power a minute")
plt.show()

known = ajlstat.ajl(f"{' + '.join(OUTCOMES)} ~ tv(1, shape='linear', bends=[144])", everyone, time="t", groups="id")
show(known.fit().changepoints.set_index("outcome")[["jump", "se", "pvalue"]].round(4), folder / "turn.md")

# %% [markdown]
# ## What not to conclude
#
# - **That the figures should equal the paper's.** It resampled its people up to 60 and counts 110 covariates, and
#   gives neither the people nor the full list. A ready table may also differ in its scale and its minute 0.
# - **That the Monte Carlo errors cover new people.** Every split reuses the same ones.
# - **That a changepoint in the intercept, or the lack of one, describes anyone's sleep stages.** People cycle out of
#   step with each other, and the intercept is their mean.
# - **That ageing causes the age effect.** It compares different people, given the other selected terms, and its band
#   takes that selection as known.
