import numpy as np
import pandas as pd
import pytest

from vignettes.support.cohort import COVARIATES, NOISE, OUTCOMES, make_cohort, split, with_noise
from vignettes.support.nights import simulate_nights


@pytest.fixture
def nights():
    return simulate_nights(20, seed=0)


def test_the_window_and_the_baseline_come_from_the_right_minutes(nights):
    cohort = make_cohort(nights.assign(fpz_theta=nights["minute"] + nights["subject"]).iloc[::-1])
    assert cohort["t"].unique().tolist() == np.arange(62.5, 300, 5).tolist()
    np.testing.assert_allclose(cohort["baseline_theta"], cohort["id"] - 15)


def test_each_person_gives_the_first_complete_night(nights):
    both = pd.concat([nights.assign(night=2).query("subject != 1"), nights], ignore_index=True)
    both.loc[both.eval("subject < 2 and night == 1 and minute == 102.5"), "fpz_alpha"] = np.nan
    both = both.query("not (subject == 2 and night == 1 and minute < 45)")
    used = make_cohort(both).groupby("id")["night"].agg(set).to_dict()
    assert used == {0: {2}, 2: {2}} | {subject: {1} for subject in range(3, 20)}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda nights: nights.drop(columns="age"), "lacks the columns"),
        (lambda nights: nights.assign(sex="M"), "'female' or 'male'"),
        (lambda nights: pd.concat([nights, nights]), "more than one row"),
        (lambda nights: nights.query("minute < 60"), "No night"),
    ],
)
def test_a_bad_table_is_refused(nights, spoil, message):
    with pytest.raises(ValueError, match=message):
        make_cohort(spoil(nights))


def test_a_split_keeps_people_whole_and_learns_nothing_from_the_test_people(nights):
    cohort = with_noise(make_cohort(nights), np.random.default_rng(0))
    assert (cohort.groupby("id")[NOISE].nunique() == 1).all(axis=None)
    train, test = split(cohort, np.random.default_rng(1))
    assert (train["id"].nunique(), test["id"].nunique(), len(train) + len(test)) == (14, 6, len(cohort))
    np.testing.assert_allclose(train[OUTCOMES + COVARIATES].std(ddof=0), 1)
    cohort.loc[test.index, OUTCOMES + COVARIATES] += 100
    pd.testing.assert_frame_equal(split(cohort, np.random.default_rng(1))[0], train)
