"""A list of 1-D arrays is a list of records, unless it can only be meant as rows."""

import numpy as np
import pytest

import eivjax as eiv
from eivjax.tables.reading import read_records


def shapes(u, y, system=None):
    records = read_records(u, y, system=system)[0]
    return len(records), records[0].u.shape, records[0].y.shape


@pytest.mark.parametrize(("number", "length"), [(60, 30), (30, 30), (3, 500), (500, 20)])
@pytest.mark.parametrize("system", [None, eiv.StateSpace(0.5, 1, 1)])
def test_runs_are_records_whatever_their_number(number, length, system):
    runs = list(np.ones((number, length)))
    assert shapes(runs, runs, system) == (number, (length, 1), (length, 1))


def test_runs_may_share_one_input():
    assert shapes(np.ones(30), list(np.ones((60, 30)))) == (60, (30, 1), (30, 1))


@pytest.mark.parametrize(("r", "m"), [(1, 1), (2, 2), (12, 3), (2, 12)])
def test_rows_of_a_few_channels_stay_rows(r, m):
    assert shapes(list(np.ones((300, r))), list(np.ones((300, m)))) == (1, (300, r), (300, m))


@pytest.mark.parametrize(("length", "records"), [(6, 1), (12, 300)])
def test_a_list_that_could_be_either_says_so(length, records):
    both = list(np.ones((300, length)))
    with pytest.warns(eiv.DataWarning, match="ambiguous"):
        assert shapes(both, both)[0] == records
