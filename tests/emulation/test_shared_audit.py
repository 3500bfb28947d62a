"""Where a cell's own audit calls go, given those that it borrows."""

import numpy as np
import pytest

from cosmobambi.emulation.shared_audit import Coverage

EVEN = np.full(100, 0.01)


def test_without_borrowed_calls_the_audit_is_a_plain_one():
    coverage = Coverage(EVEN, np.zeros(100))
    assert (coverage.level(12), coverage.worth(12)) == pytest.approx((12, 12))
    assert coverage.gaps(12, 5) == pytest.approx(5)


def test_no_call_is_spent_where_the_borrowed_ones_are_dense():
    """Six calls on the bare half are as dense as twelve on the whole. Calls on both halves would need ten."""
    coverage = Coverage(EVEN, np.repeat([0.0, 12.0], 50))
    assert coverage.gaps(0, 6) == pytest.approx(np.repeat([12.0, 0.0], 50))
    assert coverage.worth(6) == pytest.approx(12)
    assert coverage.gaps(6, 3) == pytest.approx(3)


def test_any_number_of_borrowed_calls_leaves_a_bare_part_unaudited():
    assert Coverage(EVEN, np.r_[0.0, np.full(99, 1e20)]).worth(0) < 1


@pytest.mark.parametrize("seed", range(5))
def test_the_gaps_hold_as_many_calls_as_are_made(seed):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.ones(200))
    coverage = Coverage(shares, rng.lognormal(1, 3, 200))
    assert [shares @ coverage.gaps(n_made, 7) for n_made in (0, 4)] == pytest.approx([7, 7])
