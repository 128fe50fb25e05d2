"""Starting values and first proposal scales, read off the counts."""

import numpy as np

from ppl_mix.trial.kernels.chain import Chain, Data
from ppl_mix.trial.spec import TrialSpec


def _pooled(data: Data) -> tuple[np.ndarray, np.ndarray]:
    count, total = (
        np.add.reduceat(x[..., : data.present.shape[1]].astype(float), data.slots[:-1], axis=1)
        for x in (data.counts, data.totals)
    )
    return count, total


def backgrounds(data: Data) -> np.ndarray:
    """Estimate each sample's log background from its controls, shrunk toward the typical one."""
    count, total = _pooled(data)
    return np.log((count[:, -1] + 1.0) / (total[:, -1] + np.exp(-data.centre)[:, None]))


def rough_sizes(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Guess each response's log size, and by how many standard errors it stands out."""
    count, total = (each[:, :-1] for each in _pooled(data))
    total = np.where(total > 0, total, max(total.max(initial=0.0), 1.0))
    expected = total * np.exp(backgrounds(data))[:, None]
    noise, excess = (
        np.sqrt(1.0 + 2.0 * (expected + (0.2 * expected) ** 2)),
        np.maximum(count - expected, 0.0),
    )
    return np.log(np.hypot(excess, noise) / total), excess / noise


def _heights(data: Data) -> np.ndarray:
    """Estimate the effect of each stimulated well whose features are high together."""
    count, total = (
        x[..., : data.present.shape[1]].astype(float) for x in (data.counts, data.totals)
    )
    expected = total * np.exp(backgrounds(data))[:, None]
    weight = 1e-9 + expected / (1.0 + 0.1 * expected)
    height = (weight * np.log((count + 0.5) / (expected + 0.5))).sum(axis=0) / weight.sum(axis=0)
    height[data.slots[-2] :] = 0.0
    return np.where(height > 0.5, height, 0.0)


def prepare(chain: Chain) -> None:
    """Give a new chain a lattice and proposal scales that work even without tuning."""
    data, tuning = chain.data, chain.tuning
    (chain.lattice.location[:], score), (count, total) = rough_sizes(data), _pooled(data)
    chain.lattice.width[:] = 0.15 + 0.45 / np.sqrt(1.0 + 0.25 * score**2)
    tuning.size_hold[:], tuning.height[:] = score > 2.0, _heights(data)
    chain.samples.u[:] = u = backgrounds(data)
    quiet = np.concatenate([score < 2.0, np.ones_like(score[:, :1], bool)], axis=1) & (total > 0)
    tuning.information[:] = (quiet * total).sum(axis=1) * np.exp(u)
    tuning.target[:] = (quiet * count).sum(axis=1) + tuning.information * (u - 1.0)
    tuning.wells[:] = quiet.sum(axis=1) + 1e-9
    tuning.scales.u[:] = 2.0 / np.sqrt(4.0 + tuning.information / (1.0 + 0.02 * tuning.information))
    tuning.scales.w[:], tuning.scales.level[:], tuning.scales.g[:] = 0.15, 0.1, 1.5


def starting_parameters(
    spec: TrialSpec, data: Data, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Choose scattered values for the population parameters, by the kernels' names."""
    u, (sizes, score), limit = backgrounds(data), rough_sizes(data), spec.structure.limits
    clear = (score > 2.0).sum(axis=2)
    typical = (((score > 2.0) * sizes).sum(axis=2) + limit[:, None] + 1.0) / (clear + 1.0)
    share = (clear.T + 1.0) / (data.measured.sum(axis=2).T + 2.0)
    plain = {
        "beta": u.mean(axis=1),
        "loadings": 0.0,
        "eta": np.log(share / (1.0 - share)) + 0.5,
        "tau": np.maximum(typical.T, limit + 0.6),
        "background_slope": 0.0,
        "shift": (limit - 1.0)[np.nonzero(spec.structure.shifted)[1]],
    }
    positive = {
        "psi": u.std(axis=1) + 0.2,
        "sigma_scale": 0.2,
        "well_scale": 0.1,
        "aberrant": 0.01,
        "spread": 0.8,
    }
    positive |= dict.fromkeys(["sigma_ratio", "well_ratio", "kappa"], 1.0)
    values = {}
    for name, prior in spec.priors.items():
        noise = np.clip(rng.normal(0.0, 0.2, prior.shape), -0.5, 0.5)
        usual = 0.2 if prior.name == "sigma" else positive.get(name, 0.5)
        values[name] = np.asarray(plain[name] + noise if name in plain else usual * np.exp(noise))
        if normal := prior.as_normal():
            values[name] = np.where(
                values[name] > normal[2], values[name], normal[2] + 0.1 * normal[1]
            )
    return values
