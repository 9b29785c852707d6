import numpy as np

from fastdot.forward.sites import Change
from fastdot.reduction.foresight import foreseen


def test_its_error_is_of_second_order_in_the_step_and_it_takes_no_solve(exact):
    known, other = exact.ball(24, 17, 6), exact.ball(27, 17, 6)
    response, tally, errors = exact.full.evaluate(known, other.sites), exact.full.system.tally, []
    response.fields(known.sites)
    before, sites = tally.large, np.union1d(known.sites, other.sites)
    for share in (0.1, 0.05):
        change = Change(sites, 0.03 * ((1 - share) * np.isin(sites, known.sites) + share * np.isin(sites, other.sites)))
        expected = np.array([exact.transfer(change, frequency) for frequency in exact.full.frequencies])
        errors.append(abs(foreseen(response, known, change).values / expected - 1).max())
    assert 3.7 < errors[0] / errors[1] < 4.3 and tally.large == before


def test_it_refuses_a_change_beyond_the_fields_that_were_kept(exact):
    known = exact.ball(24, 17, 6)
    assert foreseen(exact.full.evaluate(known), known, exact.ball(27, 17, 6)) is None
