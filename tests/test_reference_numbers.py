"""Fresh fits give the stored numbers, which show a change that was not meant."""

import pytest
from numpy.testing import assert_allclose
from reference.cases import CASES, results_of, summary
from reference.store import stored

STORED = stored()
# Another BLAS rounds differently, and an iteration may then stop one round sooner.
TOLERANCE = 1e-6


def test_every_case_is_stored():
    assert set(STORED) == set(CASES)


@pytest.mark.parametrize("case", CASES)
def test_the_numbers_stay(case):
    results = results_of(case)
    assert set(results) == set(STORED[case])
    for name, result in results.items():
        size, n_finite, *numbers = summary(result)
        stored_size, stored_n_finite, *expected = STORED[case][name]
        assert (size, n_finite) == (stored_size, stored_n_finite), name
        root_mean_square, _, median = expected[:3]
        typical = median or root_mean_square
        assert_allclose(numbers, expected, TOLERANCE, TOLERANCE * typical, err_msg=name)
