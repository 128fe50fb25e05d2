"""Every test and interval against R's, and the exact laws against enumeration."""

import json
from itertools import combinations, product

import numpy as np
import pytest
from scipy import stats

from ppl_mix.assay.intervals import newcombe, wilson
from ppl_mix.study import proportions, ranks
from ppl_mix.study.tables import percent
from tests.support import ROOT

IN_R = json.loads((ROOT / "tests" / "fixtures" / "study" / "reference.json").read_text())


def test_the_rank_sum_test_and_its_interval_are_coins():
    for case in IN_R["rank_sum"]:
        found = ranks.rank_sum(np.array(case["x"], float), np.array(case["y"], float))
        expected = np.array([case["shift"], *case["ends"], case["p"]], float)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_the_signed_rank_test_is_coins():
    for case in IN_R["signed_rank"]:
        assert ranks.signed_rank(np.array(case["change"], float)) == pytest.approx(case["p"])


@pytest.mark.parametrize("case", IN_R["rates"], ids=lambda case: str(case["counts"]))
def test_the_tests_and_intervals_of_rates_are_rs(case):
    first, among, second, _ = counts = case["counts"]
    assert proportions.barnard(*counts) == pytest.approx(case["barnard"], rel=1e-6)
    assert proportions.fisher(*counts) == pytest.approx(case["fisher"])
    assert proportions.mcnemar(first, second) == pytest.approx(case["mcnemar"])
    assert wilson(first, among) == pytest.approx(case["wilson"], abs=1e-12)


def test_newcombes_interval_is_that_of_his_paper():
    """Examples (a) and (e) of Newcombe (1998), by his method 10."""
    assert newcombe(56, 70, 48, 80)[1:] == pytest.approx([0.0524, 0.3339], abs=1e-4)
    assert newcombe(0, 10, 0, 20)[1:] == pytest.approx([-0.1611, 0.2775], abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_exact_laws_are_those_of_all_rearrangements(seed):
    values, size = np.random.default_rng(seed).integers(-2, 4, 10).astype(float), 3 + seed
    own = stats.rankdata(values) - 5.5
    sums = np.abs([sum(chosen) for chosen in combinations(own, size)])
    assert ranks.rank_sum(values[:size], values[size:]).p_value == pytest.approx(
        np.mean(sums >= abs(own[:size].sum()))
    )
    signed = stats.rankdata(np.abs(values)) * np.sign(values)
    sums = np.abs(np.array(list(product([-1, 1], repeat=10))) @ signed)
    assert ranks.signed_rank(values) == pytest.approx(np.mean(sums >= abs(signed.sum())))


def test_values_that_are_all_tied_give_no_evidence():
    assert ranks.rank_sum(np.zeros(4), np.zeros(5)).p_value == 1.0
    assert ranks.signed_rank(np.zeros(5)) == 1.0


def test_the_approximation_for_large_groups_is_near_the_exact_test(monkeypatch):
    first, second = np.random.default_rng(1).normal([[0.3], [0.0]], size=(2, 70)).round(1)
    exact = *ranks.rank_sum(first, second), ranks.signed_rank(first - second)
    monkeypatch.setattr(ranks, "MOST_PAIRS_OF_ARMS", 0)
    monkeypatch.setattr(ranks, "MOST_CHANGES", 0)
    rough = *ranks.rank_sum(first, second), ranks.signed_rank(first - second)
    assert rough == pytest.approx(exact, abs=2e-3) and rough != exact


def test_a_half_is_rounded_away_from_zero():
    shares = [1 / 16, -1 / 16, 247 / 2000, 1 / 3, -1e-9]
    assert list(map(percent, shares)) == ["6.3", "-6.3", "12.4", "33.3", "0.0"]
