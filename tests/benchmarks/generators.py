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


@dataclass(frozen=True)
class WholeTrial:
    """Several antigens, parents and visits. Only vaccinees respond, after the first visit."""

    subjects: int = 30
    visits: int = 2
    rates: tuple = (
        0.8,
        0.4,
        0.1,
    )  # of response to each antigen, among vaccinees in the first parent
    subsets: int = 4
    controls: int = 1
    level: float = 0.0  # added to the log backgrounds
    noise: float = 0.15
    shared_noise: float = 0.0  # the scale of a t law, common to a well's subsets and parents
    outliers: float = 0.0  # the share of wells with three to six times the background
    fold: float = 1.0  # by which the first antigen raises half of the subsets, in everyone
    added: float = 0.0  # the mean number of cells that it adds to them, per 60,000
    mislabelled: float = 0.0  # the share of the declared samples that are really later ones
    missing: float = 0.0  # the share of stimulated wells that were lost
    declares: bool = True  # whether a trial with a shift comes with known negatives

    @property
    def shifted(self):
        return self.fold != 1.0 or self.added > 0

    def __call__(self, seed):
        rng, antigens = np.random.default_rng(seed), len(self.rates)
        shape = self.subjects, self.visits, antigens + self.controls, 2, self.subsets
        subject, visit, well, parent, subset = np.indices(shape, sparse=True)
        sample, stimulated = (*shape[:2], 1, 1, 1), well < antigens
        level = np.exp(self.level + rng.uniform(-9.8, -7.0, shape[3:]))
        base = (
            level
            * rng.gamma(3.0, 1 / 3, (shape[0], 1, 1, *shape[3:]))
            * rng.gamma(8.0, 1 / 8, sample)
        )
        log_noise = rng.normal(0, self.noise, shape) + self.shared_noise * rng.standard_t(
            4, (*shape[:3], 1, 1)
        )
        odd = rng.random((*shape[:3], 1, 1)) < self.outliers
        p = base * np.exp(log_noise) * np.where(odd, rng.uniform(3, 6, odd.shape), 1.0)
        touched, vigour = (well == 0) & (subset % 2 == 0), rng.gamma(3.0, 1 / 3, sample)
        growth = vigour * (self.fold - 1.0) if self.fold > 1.0 else self.fold**vigour - 1.0
        p = p + touched * (growth * p + vigour * self.added / 60_000)
        # A quarter of the samples are declared: first visits, of as many subjects as that takes.
        declared = (visit == 0) & (subject < self.subjects * self.visits / 4) & self.shifted
        declared &= self.declares
        vaccine = subject % 4 != 0
        able = vaccine & ((visit > 0) | (declared & (rng.random(sample) < self.mislabelled)))
        rate = np.r_[self.rates, np.zeros(self.controls)][well] * np.where(parent, 0.4, 1.0)
        # Whether a vaccinee responds to an antigen, and how strongly, lasts from visit to visit.
        lasting = shape[0], 1, *shape[2:4], 1
        strength = rng.gamma(2.0, 0.5, lasting)
        z = (
            able
            & (rng.random(lasting) < rate)
            & (rng.random(shape) < 1 - np.exp(-strength * rng.uniform(0.4, 2.5, shape[3:])))
        )
        size = (
            2.5
            * np.sqrt(level * 3e-4)
            * np.sqrt(strength)
            * rng.gamma(2.0, 0.5, shape)
            * rng.uniform(0.6, 1.6, (shape[2], 1, 1))
        )
        total = (rng.lognormal(np.log(60_000), 0.35, (*shape[:3], 1, 1)) / (1 + parent)).astype(int)
        columns = {
            "subject": subject,
            "visit": visit,
            "antigen": np.where(stimulated, well, -1),
            "well": well,
            "parent": parent,
            "subset": subset,
            "stimulated": stimulated.astype(int),
            "count": rng.binomial(total, np.minimum(p + z * size, 0.5)),
            "total": total,
            "truth": z.astype(int),
            "declared": declared,
        }
        kept = np.broadcast_to(
            ~stimulated | (rng.random((*shape[:3], 1, 1)) >= self.missing), shape
        )
        return pd.DataFrame({name: np.broadcast_to(x, shape)[kept] for name, x in columns.items()})


def _table(rng, share, truth, subsets):
    """Draw the counts of shares [subject, antigen or control, subset], with the control last."""
    subject, well, subset = np.indices(share.shape)
    total = rng.lognormal(np.log(60_000), 0.35, (*share.shape[:2], 1)).astype(int)
    stimulated = well < share.shape[1] - 1
    columns = {
        "subject": subject,
        "antigen": np.where(stimulated, well, -1),
        "subset": np.array(subsets)[subset],
        "stimulated": stimulated.astype(int),
        "count": rng.binomial(total, np.minimum(share, 0.5)),
        "total": total,
        "truth": truth.astype(int),
    }
    return pd.DataFrame({k: np.broadcast_to(x, share.shape).ravel() for k, x in columns.items()})


def _backgrounds(rng, shape, spread=0.5, lowest=-9.0):
    """Shares without a response, with noise in each count and in each well."""
    level = rng.uniform(lowest, lowest + 2.0, shape[2]) + rng.normal(0, spread, (shape[0], 1, 1))
    level = level + rng.normal(0, 0.4, (shape[0], 1, shape[2]))
    return np.exp(level + rng.normal(0, 0.12, shape) + rng.normal(0, 0.08, (*shape[:2], 1)))


def lone_responder(seed):
    """One of 30 subjects responds to one of two antigens, ten to forty times its background."""
    rng, shape = np.random.default_rng(seed), (30, 3, 4)
    truth = np.zeros(shape, bool)
    truth[0, 0, : rng.integers(2, 5)] = True
    share = _backgrounds(rng, shape) * np.where(truth, rng.uniform(10, 40), 1.0)
    return _table(rng, share, truth, range(4))


def broad_response(seed):
    """Half of the subjects rise by one factor in every subset, over very unequal backgrounds."""
    rng, shape = np.random.default_rng(seed), (30, 2, 4)
    truth = np.zeros(shape, bool)
    truth[::2, 0] = True
    fold = rng.uniform(4, 10, (30, 1, 1))
    share = _backgrounds(rng, shape, spread=1.0) * np.where(truth, fold, 1.0)
    return _table(rng, share, truth, range(4))


def overlapping_gates(seed):
    """Three cytokines, exported as their single gates and two unions. All share cells."""
    rng, shape = np.random.default_rng(seed), (50, 4, 7)
    makes = (np.arange(1, 8)[:, None] >> np.arange(3)) % 2 == 1  # [boolean subset, cytokine]
    rates = np.array([0.7, 0.35, 0.1, 0.0])[:, None]
    strength = rng.gamma(2.0, 0.5, (50, 4, 1)) * (rng.random((50, 4, 1)) < rates)
    truth = rng.random(shape) < 1 - np.exp(-strength * rng.uniform(0.2, 1.0, 7))
    share = _backgrounds(rng, shape, lowest=-9.8) * 0.4 ** (makes.sum(axis=1) - 1)
    share += truth * 3e-4 * np.sqrt(strength) * rng.gamma(2.0, 0.5, shape)
    boolean = _table(rng, share, truth, range(7))
    gates = {
        "IFNg": makes[:, 0],
        "IL2": makes[:, 1],
        "CD154": makes[:, 2],
        "IFNg or IL2": makes[:, :2].any(axis=1),
        "IFNg or IL2 or CD154": makes.any(axis=1),
    }
    sums = {"count": "sum", "total": "first", "truth": "max"}
    return pd.concat(
        boolean[inside[boolean["subset"]]]
        .groupby(["subject", "antigen", "stimulated"], as_index=False)
        .agg(sums)
        .assign(subset=name)
        for name, inside in gates.items()
    ).reset_index(drop=True)


WHOLE_TRIALS = {
    "whole trial": WholeTrial(),
    "heavy-tailed wells, two controls": WholeTrial(shared_noise=0.2, outliers=0.02, controls=2),
    "one strong antigen, four silent": WholeTrial(
        visits=2, subjects=24, rates=(0.9, 0, 0, 0, 0.05)
    ),
    "four visits, lost wells": WholeTrial(subjects=16, visits=4, missing=0.15, shared_noise=0.1),
    "fold shift": WholeTrial(subjects=40, fold=1.8, shared_noise=0.1),
    "added shift, low backgrounds": WholeTrial(subjects=40, added=6, level=-2.0),
    "shift, mislabelled negatives": WholeTrial(subjects=40, fold=1.5, added=4, mislabelled=0.1),
    "lone responder": lone_responder,
    "broad response": broad_response,
    "lowered background": WholeTrial(subjects=40, fold=0.6, shared_noise=0.05, declares=False),
    "lowered background, declared": WholeTrial(subjects=40, fold=0.6, shared_noise=0.05),
    "overlapping gates": overlapping_gates,
}


def elispot(seed, subjects=40, antigens=3, wild=0.02):
    """Overdispersed triplicates of spots, with an occasional wild well and a reader's limit."""
    rng, shape = np.random.default_rng(seed), (subjects, 1 + antigens, 3)
    background = rng.lognormal(rng.uniform(0.5, 2.0), 0.8, (subjects, 1, 1))
    truth = (rng.random(shape[:2]) < rng.uniform(0.15, 0.6, shape[1])) & (np.arange(shape[1]) > 0)
    mean = background + (truth * rng.lognormal(3.0, 1.2, shape[:2]))[..., None]
    mean = mean * rng.gamma(12.0, 1 / 12.0, shape)
    mean = np.where(rng.random(shape) < wild, mean * rng.uniform(3, 8, shape), mean)
    subject, antigen, well = np.indices(shape).reshape(3, -1)
    names = np.array(["medium", *(f"pool {k + 1}" for k in range(antigens))])
    table = pd.DataFrame({"subject": subject, "antigen": names[antigen], "well": well + 1})
    spots = rng.poisson(mean).ravel()
    spots = np.where(spots >= 500, "TNTC", spots.astype(str))
    return table.assign(spots=spots, truth=truth[subject, antigen].astype(int))
