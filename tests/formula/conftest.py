import warnings

import pytest

import ajlstat
from tests.formula.helpers import clean_table


@pytest.fixture
def table():
    return clean_table()


@pytest.fixture(autouse=True)
def unexpected_notes_fail():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ajlstat.DataWarning)
        yield
