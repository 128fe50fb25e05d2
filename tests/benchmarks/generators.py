"""Simulated trials for judging responder calls. All but the first are not from our model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import ppl_mix


@dataclass(frozen=True)
class Generator:
    subjects: int = 60
    subsets: int = 6
    responders: float = 0.6
    total: int = 60_000
    background: str = "gamma"  # or "beta", or "lognormal", which is correlated between subsets
    sizes: str = "lognormal"  # or "heavy", "fold", "gamma"
    scale: float = 1.0  # of the responses
    strength: float = 0.0  # the SD of a log size that a subject's subsets share
    noise: float = 0.15  # the SD of a well's log background
    shared_noise: float = 0.0  # the same, common to a well's subsets
    outliers: float = 0.0  # the share of wells with five times the background
    silent: int = 0  # subsets in which nobody responds

    def __call__(self, seed):
        rng, shape = np.random.default_rng(seed), (self.subjects, self.subsets)
        level = np.exp(rng.uniform(-9.8, -7.0, self.subsets))
        if self.background == "gamma":
            base = level * rng.gamma(2.0, 0.5, shape)
        elif self.background == "beta":
            base = rng.beta(0.9, 0.9 / level, shape)
        else:
            base = level * np.exp(rng.normal(0, 0.6, (shape[0], 1)) + rng.normal(0, 0.4, shape))
        responds = rng.random((shape[0], 1)) < self.responders
        breadth = rng.normal(0, 1, (shape[0], 1)) + rng.uniform(-1.5, 2.0, self.subsets)
        z = responds & (rng.random(shape) < expit(breadth)) & (np.arange(shape[1]) >= self.silent)
        typical = self.scale * np.sqrt(level * 3e-4) * np.exp(rng.uniform(0, 1.2, self.subsets))
        size = {
            "lognormal": lambda: typical * np.exp(rng.normal(0, 0.9, shape)),
            "heavy": lambda: typical * np.exp(0.8 * rng.standard_t(3, shape)),
            "gamma": lambda: typical * rng.gamma(1.2, 1.2, shape),
            "fold": lambda: base * rng.uniform(0.7, 4, shape),
        }[self.sizes]() * np.exp(rng.normal(0, self.strength, (shape[0], 1)))
        wells = (shape[0], 1, 2)
        log_noise = rng.normal(0, self.noise, (*shape, 2)) + rng.normal(0, self.shared_noise, wells)
        log_noise += np.log(5) * (rng.random(wells) < self.outliers)
        p = base[..., None] * np.exp(log_noise) + (z * size)[..., None] * [0, 1]
        total = np.broadcast_to(rng.lognormal(np.log(self.total), 0.4, wells).astype(int), p.shape)
        subject, subset, stimulated = np.indices(p.shape).reshape(3, -1)
        table = pd.DataFrame({"subject": subject, "subset": subset, "stimulated": stimulated})
        count, truth = rng.binomial(total, np.minimum(p, 0.5)).ravel(), z[subject, subset]
        return table.assign(count=count, total=total.ravel(), truth=truth.astype(int))


def own_model(seed):
    return ppl_mix.simulate_trial(
        80, vaccinees=0.7, effect="additive", overdispersion=True, seed=seed
    )


GENERATORS = {
    "our own model": own_model,
    "gamma background": Generator(),
    "beta background, no noise": Generator(background="beta", sizes="gamma", noise=0.0),
    "heavy-tailed sizes": Generator(sizes="heavy"),
    "fold changes": Generator(sizes="fold", background="lognormal"),
    "shared strength": Generator(strength=0.9, background="lognormal"),
    "noisy wells": Generator(noise=0.35),
    "noise shared by a well": Generator(shared_noise=0.25, background="lognormal"),
    "outlying wells": Generator(outliers=0.02),
    "small totals": Generator(total=8_000),
    "10% responders": Generator(subjects=100, responders=0.1),
    "95% responders": Generator(responders=0.95),
    "20 subjects": Generator(subjects=20),
    "500 subjects": Generator(subjects=500, subsets=4),
    "30 subsets": Generator(subjects=25, subsets=30, background="lognormal"),
    "two silent subsets": Generator(responders=0.85, silent=2),
    "nobody responds": Generator(responders=0.0),
}
