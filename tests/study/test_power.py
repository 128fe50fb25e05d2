"""The power of a planned trial, and the intervals that go with the exact tests."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ppl_mix
from ppl_mix import InputError
from ppl_mix.study import differences, proportions
from ppl_mix.study.power import _rejections
from ppl_mix.study.ranks import rank_sum
from tests.study.planned import two_arms
from tests.support import run
from tests.trial.support import quiet_fit


@pytest.fixture(scope="module")
def pilot():
    return quiet_fit(ppl_mix.TrialModel(two_arms(0, 60, (0.6, 0.6), 50_000, 2)))


@pytest.mark.parametrize("test", ["barnard", "fisher"])
def test_an_interval_leaves_out_zero_just_if_its_test_rejects(test):
    tables = list(product(range(15), range(9)))
    ends = np.array([differences.interval(x, 14, y, 8, test) for x, y in tables])
    rejected = [getattr(proportions, test)(x, 14, y, 8) <= 0.05 for x, y in tables]
    assert ((ends[:, 0] > 0) | (ends[:, 1] < 0)).tolist() == rejected
    for first, second in product([0.05, 0.3, 0.6], [0.1, 0.5, 0.9]):
        chances = np.prod(stats.binom.pmf(tables, [14, 8], [first, second]), axis=1)
        assert chances @ ((ends[:, 0] <= first - second) & (first - second <= ends[:, 1])) > 0.93


def test_the_score_has_the_rates_at_their_constrained_maximum():
    def misfit(rate):
        return -stats.binom.logpmf([9, 2], [14, 8], [rate + 0.2, rate]).sum()

    rate = optimize.minimize_scalar(misfit, bounds=(0, 0.8), options={"xatol": 1e-9}).x
    variance = (rate + 0.2) * (0.8 - rate) / 14 + rate * (1 - rate) / 8
    assert differences._score(9, 14, 2, 8, 0.2) == pytest.approx((9 / 14 - 0.45) / variance**0.5)


def test_a_shift_and_its_rank_test_agree_despite_ties():
    for rng in map(np.random.default_rng, range(200)):
        _, lower, upper, p = rank_sum(rng.poisson(2.5, 9) * 1.0, rng.poisson(1.0, 6) * 1.0)
        assert not (lower < 0 < upper and p <= 0.05)
        assert not ((lower > 0 or upper < 0) and p > 0.05)


@pytest.mark.parametrize("test", ["barnard", "fisher"])
def test_the_rejections_are_the_tests_own(test):
    p_values = [[getattr(proportions, test)(x, 11, y, 11) for y in range(12)] for x in range(12)]
    assert (_rejections(11, test) == (np.array(p_values) <= 0.05)).all()


@pytest.mark.warns(maybe="plainly positive|not converged")
def test_the_sensitivity_is_that_of_a_large_new_trial(pilot):
    table = ppl_mix.power(pilot, [20, 60], (0.3, 0.7), cells=[5000, 50_000], replicates=1, seed=1)
    assert (table["lower"] <= table["power"]).all()
    assert (
        table["power"][0] < min(table["power"][1:3]) <= max(table["power"][1:3]) < table["power"][3]
    )
    study = ppl_mix.analyse(
        quiet_fit(ppl_mix.TrialModel(two_arms(1, 300, (0, 1), 5000, 1))), arm="arm"
    )
    expected = table.loc[0, ["false_positive_rate", "sensitivity"]].to_numpy(float)
    # The pilot's 72 responders and the new trial's 300 give the sensitivity an error of 0.05.
    np.testing.assert_allclose(study.rates["estimate"], expected, atol=0.17)


@pytest.mark.warns(maybe="not converged")
def test_equal_rates_have_no_more_power_than_the_level(pilot):
    assert 0.02 < ppl_mix.power(pilot, 40, (0.4, 0.4), seed=1)["power"][0] <= 0.05
    with pytest.raises(InputError, match="two shares between 0 and 1"):
        ppl_mix.power(pilot, 40, (30, 60))


@pytest.mark.warns(maybe="not converged")
def test_the_command_writes_the_table_and_the_figure(pilot, tmp_path):
    pilot.save(tmp_path / "fit.nc")
    words = ["--subjects", "20,40", "--rates", "0.3,0.6", "--seed", 1, "--out", tmp_path]
    assert run("power", tmp_path / "fit.nc", *words) == 0
    expected = ppl_mix.power(pilot, [20, 40], (0.3, 0.6), seed=1)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "power.csv"), expected)
    assert (tmp_path / "power.png").stat().st_size > 1000
    assert run("power", tmp_path / "fit.nc", *words) == 2
