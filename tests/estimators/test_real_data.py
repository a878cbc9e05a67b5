"""Known facts about real studies, with noise covariates added to each."""

import numpy as np
import pandas as pd
import pytest

import ajlstat
from tests.support import notes_of

COVID = "np.log(initclaims_rate_regular) + np.log(contclaims_rate_regular) + emp ~ tv(np.log(pop2019))"
NOISE = [f"noise{j}" for j in range(40)]


def fits_with_noise(formula, data, time, groups):
    subjects, fits = np.sort(data[groups].unique()), []
    for seed in range(2):
        noise = pd.DataFrame(np.random.default_rng(seed).standard_normal((len(subjects), 40)), columns=NOISE)
        baseline = noise.assign(**{groups: subjects})
        model = ajlstat.ajl(f"{formula} + tv({' + '.join(NOISE)})", data, time=time, groups=groups, baseline=baseline)
        fits.append(model.fit())
    assert not any(set(fit.selected_terms) & set(NOISE) for fit in fits)
    return fits


@pytest.mark.parametrize("edema", ["edema", "edema0"])
def test_liver_keeps_edema(liver, edema):
    formula = f"np.log(bili) + albumin + np.log(chol) + np.log(protime) ~ tv(trt + age + sex + {edema})"
    assert all(edema in fit.selected_terms for fit in fits_with_noise(formula, liver, "day", "id"))


def test_liver_dropout_makes_whitening_and_independence_disagree(liver):
    model = ajlstat.ajl("np.log(bili) ~ 1", liver, time="day", groups="id")
    whitened, plain = model.fit(), model.fit(cov_struct="independence")
    late = [fit.contrast("Intercept", at=3652)["estimate"].item() for fit in (whitened, plain)]
    assert late[0] > late[1] + 0.5
    assert "Dropout may depend on earlier outcomes" in notes_of(whitened)


def test_sleep_keeps_age_and_ranks_it_far_above_noise(real_data):
    nights = real_data("sleep_edf")
    first = nights[nights["night"] == nights.groupby("subject")["night"].transform("min")]
    formula = "fpz_delta + fpz_theta + fpz_alpha ~ tv(age) + tv(sex)"
    assert "age" in ajlstat.ajl(formula, first, time="minute", groups="subject").fit().selected_terms
    for fit in fits_with_noise(formula, first, "minute", "subject"):
        assert fit.terms.loc["age", "probability"] > 2 * fit.terms.loc[NOISE, "probability"].max()


def test_yeast_keeps_the_known_cell_cycle_factors(real_data):
    genes = real_data("yeast")
    formula = f"expr ~ tv({' + '.join(genes.columns[3:])})"
    assert len(ajlstat.ajl(formula, genes, time="time", groups="gene").fit().selected_terms) >= 15
    fits = fits_with_noise(formula, genes, "time", "gene")
    assert all({"SWI5", "SWI6", "MBP1", "FKH2", "NDD1"} <= set(fit.selected_terms) for fit in fits)
    assert not any((fit.changepoints["term"] == "Intercept").any() for fit in fits)


def test_covid_has_its_largest_break_in_mid_march(real_data):
    states = real_data("covid_states")
    plain = ajlstat.ajl(COVID, states, time="date", groups="state").fit()
    for fit in (plain, *fits_with_noise(COVID, states, "date", "state")):
        claims = fit.changepoints.query("outcome == 'np.log(initclaims_rate_regular)'")
        assert (
            pd.Timestamp("2020-03-14") < claims.loc[claims["jump"].abs().idxmax(), "time"] < pd.Timestamp("2020-03-21")
        )
        assert claims["time"].nunique() <= 4
    lines = str(plain.summary()).splitlines()
    assert len(lines) <= 60
    assert "2020-03-17" in lines[lines.index("Changepoints, largest first") + 3]


def test_a_randomised_trial_shows_no_effect_before_treatment(real_data):
    model = ajlstat.ajl(
        "imps79b ~ tv(TxDrug, select=False)", real_data("schizophrenia"), time="Week", groups="id", family="binomial"
    )
    first, last = model.fit().mean_differences("TxDrug", times=[0, 6]).itertuples()
    assert first.lower < 1 < first.upper
    assert last.upper < 0.5


def test_repeated_stool_samples_leave_a_smooth_curve(real_data):
    found = ajlstat.ajl("Bacteroides ~ tv(delivery, select=False)", real_data("ecam"), time="day", groups="child").fit()
    assert found.terms.loc["Intercept", "n_params"] < 10
    assert "share a shock" not in notes_of(found)


def test_all_taxa_of_a_composition_are_fitted_and_their_effects_sum_to_zero(real_data):
    samples = real_data("ecam")
    taxa = " + ".join(f"`{name}`" for name in samples.columns[5:])
    model = ajlstat.ajl(f"{taxa} ~ tv(1, df=5) + delivery", samples, time="day", groups="child")
    found = model.fit(cov_struct="independence")
    assert found.params.shape[1] == 37
    assert found.params.iloc[-1].sum() == pytest.approx(0, abs=1e-3)
    assert found.terms_by_outcome.loc[("delivery", "Bacteroides"), "pvalue"] < 0.05
