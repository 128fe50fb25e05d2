"""The first stage of the trial model, against quadrature, finite differences and the truth."""

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import ppl_mix
from ppl_mix import TrialModel
from ppl_mix.noise import mode, wells
from ppl_mix.trial.noise.backgrounds import Controls
from ppl_mix.trial.noise.shifts import Negatives
from tests.trial.support import DAY0, poisson_trial, quiet_fit, small_trial


def noisy_trial(seed, subjects=300, sigma=0.2, well=0.15, responders=0.5, fold=1.0):
    """Day 0 and day 28 in three subsets. Env multiplies the first subset by `fold` in everyone."""
    rng, shape = np.random.default_rng(seed), (subjects, 2, 2, 3)
    base = np.array([200, 60, 20]) * np.exp(rng.normal(0, 0.6, (subjects, 2, 1, 3)))
    means = base * np.exp(rng.normal(0, sigma, shape) + rng.normal(0, well, (*shape[:3], 1)))
    means[:, :, 1, 0] *= fold
    responds = rng.random((subjects, 1)) < responders
    means[:, 1, 1] += responds * rng.lognormal(5.5, 0.8, (subjects, 3))
    return poisson_trial(rng, means)


def errors(noise, name, truth):
    """How far the estimates lie from the truth, in their standard errors."""
    return np.abs(noise.values[name] - truth) / noise.draws[name].std(axis=0)


@pytest.mark.parametrize("part", ["wells", "backgrounds", "shifts"])
def test_each_written_gradient_is_that_of_its_likelihood(part):
    spec = TrialModel(small_trial(8, ragged=True), known_negative=DAY0).spec
    structure, rng = spec.structure, np.random.default_rng(1)
    values = spec.noise.values | {"aberrant": np.array(0.05), "lowering": np.full((2, 4), 0.1)}
    likelihood = {
        "wells": lambda: wells.Pairs(structure.coded.fitted, np.zeros((2, 4))),
        "backgrounds": lambda: Controls(structure.coded, values["sigma"]),
        "shifts": lambda: Negatives(structure, values, *spec.backgrounds),
    }[part]().likelihood
    for name, score in likelihood(values)[1].items():
        step = 1e-6 * rng.normal(size=values[name].shape)
        above, below = (likelihood(values | {name: values[name] + x})[0] for x in (step, -step))
        slope = np.sum(score.slope * step.ravel()[score.entry])
        assert slope == pytest.approx((above - below) / 2, rel=1e-4, abs=1e-11), name


@pytest.mark.parametrize(("both", "share"), [(3, 0.5), (12, 0.3), (80, 0.5), (3000, 0.2)])
@pytest.mark.parametrize(("mean", "sd"), [(0.0, 0.0), (0.0, 0.3), (-0.4, 0.2)])
def test_the_probit_matches_the_binomial_with_a_normal_log_ratio(both, share, mean, sd):
    count, x = np.arange(both + 1.0), np.linspace(-6, 6, 2401)
    chances = special.expit(special.logit(share) + mean + sd * x)
    exact = stats.binom.cdf(count[:, None], both, chances) @ special.softmax(-0.5 * x**2)
    edge = wells._edge(count, np.full(both + 1, both), np.full(both + 1, share))
    np.testing.assert_allclose(edge.at(mean, sd**2), exact, atol=0.012 if sd else 1e-9)


def test_the_compiled_likelihood_of_the_pairs_is_the_plain_sum_over_the_grid():
    spec = TrialModel(small_trial(8, ragged=True)).spec
    values = spec.noise.values | {"aberrant": np.array(0.05), "lowering": np.full((2, 4), 0.1)}
    pairs, grid = (
        wells.Pairs(spec.structure.coded.fitted, np.zeros((2, 4))),
        wells._grid(values["aberrant"]),
    )
    d = np.outer(grid.ordinary, values["well_scale"] * np.sqrt(pairs.wells)).T + grid.aberrant
    mean = values["well_ratio"][pairs.feature] * d.T - 0.1 * pairs.stimulated
    variance = pairs.wells * values["sigma"][pairs.feature] ** 2
    lower, upper = (wells._Edge(*x).at(mean, variance) for x in pairs.edges.transpose(1, 2, 0))
    null = grid.tame * np.maximum(upper - lower, 0.0) + pairs.wild
    rising = values["rising_subsets"].ravel()[pairs.item] * grid.showing[:, None]
    mixed = (1.0 - rising) * null + rising * (grid.tame * pairs.above + pairs.wild)
    first = pairs.first_row[:-1]
    rate = pairs.stimulated[first] * values["rising_blocks"].ravel()[pairs.kind]
    quiet, active = (np.multiply.reduceat(x, first, axis=1) for x in (null, mixed))
    joint = np.multiply.reduceat((1 - rate) * quiet + rate * active, pairs.first_block[:-1], axis=1)
    plain = np.log(np.exp(grid.log_weights) @ joint).sum()
    assert pairs.likelihood(values)[0] == pytest.approx(plain, rel=1e-9)


@pytest.mark.parametrize("cells", [0.3, 3.0, 300.0])
def test_the_backgrounds_are_at_the_mode_that_quadrature_gives(cells):
    rng = np.random.default_rng(1)
    means = cells * np.exp(rng.normal(0, 1.0, (400, 1, 1, 1))) * np.ones((2, 1))
    table = poisson_trial(rng, means, ["IFNg"])
    noise = TrialModel(table, priors={"sigma": pm.LogNormal.dist(-7.0, 0.01)}).spec.noise
    count, x = table.query("stimulated == 0")["count"].to_numpy(), np.linspace(-7, 7, 3001)

    def loss(at):
        chances = stats.poisson.pmf(count[:, None], 60_000 * np.exp(at[0] + np.exp(at[1]) * x))
        prior = stats.norm.logpdf(at, [-6.0, np.log(0.5)], [5.0, 0.35]).sum()
        return -np.log(1e-300 + chances @ special.softmax(-0.5 * x**2)).sum() - prior

    beta, log_psi = optimize.minimize(loss, [np.log(cells / 60_000), 0.0]).x
    assert errors(noise, "beta", beta) < 0.25
    assert errors(noise, "psi", np.exp(log_psi)) < 0.25


@pytest.mark.parametrize("responders", [0.0, 0.9])
def test_the_noise_is_recovered_however_many_respond(responders):
    noise = TrialModel(noisy_trial(1, responders=responders)).spec.noise
    assert not noise.unsettled
    for name, truth in {"sigma": 0.2, "well_sd": 0.15, "background_sd": 0.62}.items():
        assert errors(noise, name, truth).max() < 4, name
    assert noise.draws["sigma"].std(axis=0).max() < 0.2 / 4  # so the check above has teeth


def test_a_lowered_background_is_not_taken_for_noise():
    noise = TrialModel(noisy_trial(2, fold=0.6)).spec.noise
    assert np.exp(-noise.values["lowering"][0]) == pytest.approx([0.6, 1.0, 1.0], abs=0.08)
    assert errors(noise, "sigma", 0.2).max() < 4


def test_the_shift_is_recovered_and_one_wild_negative_moves_nothing():
    table = noisy_trial(3, subjects=100, fold=2.0)
    wild = table.eval("subject == 's5' and visit == 'day0' and stimulated == 1 and subset != 'TNF'")
    plain, spoilt = (
        TrialModel(x, known_negative=DAY0).spec
        for x in (table, table.assign(count=table["count"] * (1 + 30 * wild)))
    )
    fold = 1 + np.exp(plain.noise.values["shift"] - plain.structure.centre)
    assert fold == pytest.approx([2.0, 1.0, 1.0], abs=0.2)
    for name in ("shift", "shift_spread", "sigma", "well_sd"):
        assert errors(spoilt.noise, name, plain.noise.values[name]).max() < 0.5, name


def test_one_failed_well_with_a_single_cell_moves_the_noise_no_more_than_with_two():
    table = noisy_trial(7, subjects=30)
    found = []
    for cells in (1, 2):
        table.loc[[0, 3], "count"] = 2000, cells
        found.append(TrialModel(table).spec.noise.values)
    for name in ("sigma", "well_sd"):
        np.testing.assert_allclose(found[0][name], found[1][name], rtol=0.05)


def test_larger_responses_change_nothing_in_the_first_stage():
    table = noisy_trial(4, subjects=40)
    control = table["count"].shift(3)
    plain = (table["stimulated"] == 1) & (table["visit"] == "day28")
    plain &= table["count"] > 4 * control + 40
    first, second = (
        TrialModel(x, known_negative=DAY0).spec.noise.values
        for x in (table, table.assign(count=table["count"] * (1 + 5 * plain)))
    )
    assert plain.sum() > 20
    for name, values in first.items():
        np.testing.assert_allclose(second[name], values, rtol=1e-9, err_msg=name)


def test_it_runs_when_first_needed_and_does_not_depend_on_the_seed():
    models = [TrialModel(small_trial(), known_negative=DAY0) for _ in range(2)]
    assert "noise" not in vars(models[0].spec)
    one, two = (quiet_fit(x, seed=k, draws=4, tune=0).summary() for k, x in enumerate(models))
    held = one["r_hat"].isna()
    assert one[held].equals(two[held]) and not one[~held].equals(two[~held])
    released = "beta background_sd sigma well_sd aberrant pi eta kappa tau strength_slope"
    released += " background_slope spread shift shift_added shift_spread"
    assert {x.partition("[")[0] for x in one.index} >= set(released.split())
    assert "shift_spread = " in str(models[0])
    assert not {"sigma", "shift"} & {x.name for x in models[0].graph.free_RVs}


RELEASED_PRIORS = {
    "beta": pm.Normal.dist(-5.0, 0.001),
    "loadings": pm.Normal.dist(0.3, 0.001),
    "shift": pm.Normal.dist(-7.0, 0.001),
    "aberrant": pm.Beta.dist(3e4, 7e4),
    "shift_added": pm.Beta.dist(3e4, 7e4),
    "well_scale": pm.Gamma.dist(mu=0.3, sigma=0.001),
} | dict.fromkeys(
    ["psi", "sigma_scale", "sigma_ratio", "well_ratio", "shift_spread"],
    pm.LogNormal.dist(np.log(0.3), 0.001),
)


def test_every_released_prior_of_the_noise_still_acts():
    noise = TrialModel(small_trial(), known_negative=DAY0, priors=RELEASED_PRIORS).spec.noise
    assert not noise.unsettled
    for name in RELEASED_PRIORS:
        wanted = {"beta": -5.0, "shift": -7.0}.get(name, 0.3)
        np.testing.assert_allclose(noise.values[name], wanted, rtol=0.01, err_msg=name)


def test_a_search_that_does_not_end_counts_against_convergence(monkeypatch):
    monkeypatch.setattr(mode, "_STEPS", (1, 1, 1))
    monkeypatch.setattr(mode, "_TOLERANCE", 0.0)
    result = quiet_fit(TrialModel(noisy_trial(5, subjects=20)))
    assert not result.converged
    assert any("first stage of the fit did not converge" in x for x in result.warnings)


def test_with_too_few_null_wells_the_priors_stay_and_the_fit_says_so(tmp_path):
    means = np.ones((10, 1, 1, 3)) * np.array([[20], [400]])
    result = quiet_fit(TrialModel(poisson_trial(np.random.default_rng(1), means)), draws=20)
    assert result.estimates["sigma"].to_numpy() == pytest.approx(0.2, abs=0.05)
    assert any("the noise is mostly that of the priors" in x for x in result.warnings)
    ppl_mix.write_report(result, tmp_path / "report.html")
    assert "the 0 counts in 0 stimulated wells" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("subset", ["IFNg", "TNF"])
def test_a_subset_that_no_negative_has_keeps_its_prior_and_is_named(subset):
    table = noisy_trial(6, subjects=12).query("subset != @subset or visit == 'day28'")
    result = quiet_fit(TrialModel(table, known_negative=DAY0), draws=10, tune=10, chains=1)
    assert result.summary().loc[f"shift[Env, {subset}]", "se"] == pytest.approx(2.0, rel=0.15)
    assert any(f"No known negative has a count for 'Env, {subset}'" in x for x in result.warnings)
