import pytest
from scipy.stats import ttest_1samp, ttest_ind, ttest_rel

from thundertok.experiment.summary import figure_of


def figure(ours, theirs):
    return figure_of(dict(enumerate(ours)), dict(enumerate(theirs)))


@pytest.mark.parametrize(
    ("ours", "theirs"), [([1.0, 1.1, 1.3], [2.0, 2.4]), ([40.2, 41.0, 40.7, 40.1], [41.5, 41.9, 41.2])]
)
def test_where_a_seed_is_missing_the_noise_is_welchs_interval(ours, theirs):
    peer, found = ttest_ind(ours, theirs, equal_var=False), figure(ours, theirs)
    interval = found.difference - found.margin, found.difference + found.margin
    assert interval == pytest.approx(tuple(peer.confidence_interval()))
    assert found.exceeds_noise == (peer.pvalue < 0.05)


def test_runs_of_one_seed_are_a_pair():
    ours, theirs = [2.01, 2.12, 1.915], [2.0, 2.1, 1.9]
    found, peer = figure(ours, theirs), ttest_rel(ours, theirs).confidence_interval()
    assert (found.difference - found.margin, found.difference + found.margin) == pytest.approx(tuple(peer))
    assert found.exceeds_noise


def test_times_are_compared_seed_by_seed():
    """The machine was twice as slow for the second seed, and the reference has no third."""
    found = figure_of({0: 9.0, 1: 18.1, 2: 50.0}, {0: 10.0, 1: 20.0}, is_timed=True)
    interval = [(found.difference + sign * found.margin) / 15 for sign in (-1, 1)]
    assert interval == pytest.approx(list(ttest_1samp([-0.1, -0.095], 0).confidence_interval()))
    assert found.exceeds_noise


def test_the_deviation_is_that_of_a_sample():
    assert (figure([1, 2, 6], []).mean, figure([1, 2, 6], []).deviation) == (3, pytest.approx(7**0.5))


@pytest.mark.parametrize(("ours", "theirs"), [([1.0], [5.0, 5.1]), ([1.0, 1.0], [5.0, 5.0]), ([1, 2], [])])
def test_without_a_spread_there_is_no_verdict(ours, theirs):
    assert figure(ours, theirs).exceeds_noise is None
