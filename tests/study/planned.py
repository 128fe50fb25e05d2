"""Simulated trials for correlates of risk and for power, from a law that is not our model's."""

import numpy as np
import pandas as pd
from scipy.special import expit

FLOOR = 0.01  # percent


def true_nets(rng, responds):
    """Shares of the cells, in percent."""
    return responds * rng.lognormal(np.log(0.08), 0.7, len(responds))


def counts_of(rng, nets, cells, replicates=1):
    """One antigen and one subset, with noisy wells."""
    subject, stimulated, well = np.indices((len(nets), 2, replicates)).reshape(3, -1)
    background = rng.lognormal(np.log(0.03), 0.5, len(nets))[subject]
    percent = background * rng.gamma(40.0, 1 / 40.0, subject.size) + stimulated * nets[subject]
    table = pd.DataFrame({"subject": subject, "subset": "IFNg", "stimulated": stimulated})
    return table.assign(well=well, count=rng.binomial(cells, percent / 100), total=cells)


def case_control(seed, of="magnitude", effect=-0.7, cells=5000, cohort=6000):
    """Return the counts and outcomes of all cases and a sample of the others, in two strata."""
    rng = np.random.default_rng(seed)
    nets, sex = true_nets(rng, rng.random(cohort) < 0.6), rng.integers(2, size=cohort)
    logs = np.log10(nets + FLOOR)
    marker = (logs - logs.mean()) / logs.std() if of == "magnitude" else (nets > 0) - 0.5
    infected = rng.random(cohort) < expit(-4.6 + effect * marker + 0.5 * sex)
    chance = np.where(infected, 1.0, np.where(sex, 0.06, 0.04))
    kept = np.flatnonzero(rng.random(cohort) < chance)
    table = pd.DataFrame({"infected": 1 * infected, "sex": np.array(["f", "m"])[sex]})
    table = table.assign(weight=1 / chance, stratum=2 * infected + sex, exact=marker)
    table["days"] = np.where(infected, rng.integers(1, 30, cohort), rng.integers(20, 40, cohort))
    outcomes = table.iloc[kept].reset_index(drop=True).rename_axis("subject").reset_index()
    return counts_of(rng, nets[kept], cells), outcomes


def two_arms(seed, subjects, rates, cells, replicates):
    rng, arm = np.random.default_rng(seed), np.repeat([0, 1], subjects)
    nets = true_nets(rng, rng.random(2 * subjects) < np.array(rates)[arm])
    counts = counts_of(rng, nets, cells, replicates)
    return counts.assign(arm=np.array(["a", "b"])[arm[counts["subject"]]])
