"""What keeps the wait short, other than the kernels: the stopping rule and imports."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from numba.core.event import trigger_event

import ppl_mix
from ppl_mix.inference import chains, convergence, glances
from ppl_mix.inference.diagnostics import diagnose
from ppl_mix.inference.progress import compiler_notice
from ppl_mix.responder.blocks.engine import BlockEngine, tuned_engine
from ppl_mix.responder.kernels import sweep
from tests.support import ALL_ABOVE, ROOT, SHORT_RUN, logit_model, logit_trial


def small_model():
    return ppl_mix.ResponderModel(ppl_mix.simulate_trial(40, subsets=3, seed=1))


def correlated_draws(memory, length=1000):
    draws = np.random.default_rng(1).normal(size=(4, length, len(memory)))
    for k in range(1, length):
        draws[:, k] += np.multiply(memory, draws[:, k - 1])
    return draws


def test_the_glances_are_near_arviz():
    draws = correlated_draws([0.0, 0.8, 0.97])
    assert glances.largest_r_hat(draws) == pytest.approx(
        diagnose(draws, "r_hat")["r_hat"].max(), abs=2e-3
    )
    ratios = glances.autocorrelation_times(draws)[:2] / [1.0, 9.0]
    assert np.abs(np.log(ratios)).max() < 1.0  # four standard errors, from 32 batches


@pytest.mark.warns(ALL_ABOVE)
def test_a_run_ends_early_only_when_it_meets_every_goal(monkeypatch):
    fit = ppl_mix.fit(small_model(), seed=1)
    table, sweeps = fit.summary(), fit.idata.posterior.sizes["draw"] * fit.info["thin"]
    assert table["r_hat"].max() < 1.01
    assert table["ess_bulk"].min() >= 400
    assert fit.info["probability_mcse"] < 0.02
    monkeypatch.setattr(convergence, "PROBABILITY_ERROR", fit.info["probability_mcse"] / 2)
    longer = ppl_mix.fit(small_model(), seed=1)
    assert longer.idata.posterior.sizes["draw"] * longer.info["thin"] >= 2 * sweeps


@pytest.mark.warns(ALL_ABOVE, maybe=SHORT_RUN)
def test_the_stated_error_of_the_probabilities_is_their_scatter_between_seeds():
    fits = [ppl_mix.fit(small_model(), seed=k, draws=300, chains=2) for k in range(12)]
    scatter = np.std([fit.responders()["prob"] for fit in fits], axis=0, ddof=1).max()
    assert 0.5 < np.median([fit.info["probability_mcse"] for fit in fits]) / scatter < 2.0


@pytest.mark.parametrize("stride", [1, 2, 5])
def test_latent_draws_stay_with_their_parameters_through_thinning(stride):
    run = chains.Run(tuned_engine(small_model().spec, set()), stride, False)
    run.engine.has_probabilities = False
    for length in (40, 40, 40):
        while run.kept < length:
            run.engine.latent = lambda number=run.sweeps: number
            run.keep(np.array([[run.sweeps]]))
        run.limit_latent(15)
        np.testing.assert_array_equal(run.latent, run.draws[run.stride - 1 :: run.stride, 0])
        run.halve()


@pytest.mark.warns(ALL_ABOVE)
def test_a_run_can_start_again_at_any_length(monkeypatch):
    gains = [1.0, 3.0] + [1.0] * 5  # from the end: after tuning, and after each of five lengths
    monkeypatch.setattr(BlockEngine, "focus", lambda *_: gains.pop())
    monkeypatch.setattr(convergence, "meets", lambda *_: len(gains) == 1)
    monkeypatch.setattr(glances, "largest_r_hat", lambda _: 1.0)
    monkeypatch.setattr(convergence, "PROBABILITY_ERROR", 1.0)
    fit = ppl_mix.fit(small_model(), seed=1, chains=1)
    assert (fit.info["tune"], fit.info["thin"]) == (1150, 2)
    assert fit.idata.posterior.sizes["draw"] == 700


def test_the_error_of_a_probability_that_seldom_changes_is_not_understated():
    rng, errors, means = np.random.default_rng(1), [], []
    for _ in range(100):
        states = (rng.integers(2, size=(4, 1)) + (rng.random((4, 16_000)) < 1 / 400).cumsum(1)) % 2
        runs = [SimpleNamespace(batches=chains.Batches()) for _ in states]
        for run, sums in zip(runs, states.cumsum(axis=1), strict=True):
            for sweeps in range(40, 16_001, 40):
                if run.batches.due(sweeps):
                    run.batches.add(sums[sweeps - 1] / sweeps, sweeps)
        errors.append(chains.probability_errors(runs).max())
        means.append(states.mean())
    assert np.mean(errors) == pytest.approx(np.std(means), rel=0.3)


def test_a_run_does_not_end_on_an_error_that_a_few_heavy_stretches_give():
    even, uneven = (SimpleNamespace(batches=chains.Batches()) for _ in range(2))
    for k in range(1, 11):
        even.batches.add(np.array([0.5 + 0.001 * (-1) ** k]), 25 * k)
        uneven.batches.add(np.array([0.5 + 0.001 * (-1) ** k]), 3**k)
    assert chains.probability_errors([uneven]) < convergence.PROBABILITY_ERROR / 10
    assert chains.probability_errors([uneven], cautious=True) > 9 * chains.probability_errors(
        [uneven]
    )
    assert chains.probability_errors([even], cautious=True) < 1.2 * chains.probability_errors(
        [even]
    )


@pytest.mark.parametrize(
    "priors",
    [
        {"Sigma": ppl_mix.InverseWishart.dist(1e7, 0.6e7 * np.eye(3))},
        {"sigma": pm.LogNormal.dist(-1.5, 1e-4), "eta": pm.Normal.dist(0.0, 1e-3)},
        {"tau": pm.Normal.dist(-7.0, 1e-4), "beta": pm.Normal.dist(0.0, 1e3)},
    ],
)
@pytest.mark.warns(ALL_ABOVE)
def test_a_narrow_prior_does_not_slow_the_other_parameters(priors):
    model = ppl_mix.ResponderModel(ppl_mix.simulate_trial(40, subsets=3, seed=1), priors=priors)
    assert ppl_mix.fit(model, seed=1, draws=1000).summary()["ess_bulk"].min() > 200


def test_a_slow_subset_is_updated_more_often():
    engine = tuned_engine(logit_model(logit_trial(30, 5, seed=1)).spec, set())
    times = np.ones(len(engine.packing.labels))
    times[engine.packing.places["tau"][3]] = 20.0
    assert engine.focus(times) > 2.0
    assert engine.blocks.adapted.repeats.tolist() == [1, 1, 1, 10, 1]


def test_counts_too_large_for_single_precision_go_to_the_general_sampler():
    counts = logit_trial(30, 2, seed=1)
    huge = counts.assign(count=counts["count"] * 10**4, total=counts["total"] * 10**4)
    kinds = [type(tuned_engine(logit_model(x).spec, set())) for x in (counts, huge)]
    assert [kind is BlockEngine for kind in kinds] == [True, False]


@pytest.mark.parametrize("wanted", [True, False])
def test_compiling_is_announced_once(wanted, capsys):
    with compiler_notice(wanted):
        for _ in range(2):
            with trigger_event("numba:compile", data={"dispatcher": sweep.run}):
                pass
    assert capsys.readouterr().err.count("Compiling") == wanted


SLOW = {"pymc", "pytensor", "arviz", "numba", "matplotlib", "scipy.stats", "formulaic"}
FIXTURES = "tests/fixtures/format_2_"


@pytest.mark.parametrize(
    ("code", "needed"),
    [
        ("ppl_mix.read_counts", set()),
        (f"ppl_mix.load('{FIXTURES}additive.nc').responders()", set()),
        (f"ppl_mix.load('{FIXTURES}trial.nc').responders()", set()),
        (
            f"ppl_mix.write_report(ppl_mix.load('{FIXTURES}additive.nc'), sys.argv[1])",
            {"matplotlib", "scipy.stats"},
        ),
        (
            "ppl_mix.fit(ppl_mix.ResponderModel(ppl_mix.simulate_trial(9, subsets=2)), draws=9)",
            SLOW - {"pymc", "pytensor"},
        ),
    ],
)
def test_nothing_waits_for_an_import_that_it_does_not_use(code, needed, tmp_path):
    script = f"import sys, ppl_mix; {code}; print(*sys.modules)"
    command = [sys.executable, "-W", "ignore", "-c", script, tmp_path / "report.html"]
    assert SLOW & set(subprocess.check_output(command, cwd=ROOT, text=True).split()) <= needed
