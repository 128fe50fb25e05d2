"""Tables and helpers for the tests of mixed models."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import ppl_mix


def crossed_table(rows=240, groups=12, seed=1):
    """Factors a and b are crossed, and c splits each level of a in two."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {k: rng.integers(n, size=rows) for k, n in [("a", groups), ("b", 6), ("c", 2)]}
    )
    table = table.assign(x=rng.normal(1, 1, rows), w=rng.normal(size=rows))
    a, slope, b = rng.normal(size=(3, groups))
    level = 0.8 * a[table["a"]] + (0.3 + 0.4 * slope[table["a"]]) * table["x"] + 0.6 * b[table["b"]]
    return table.assign(
        y=rng.normal(level),
        count=rng.poisson(np.exp(level)),
        hits=rng.binomial(5, expit(level)),
        weight=rng.uniform(0.5, 2, rows),
    )


def dense_z(data):
    """Z with a column for each block, group and effect."""
    parts = [np.eye(x.shape[0])[x.group][:, :, None] * x.z[:, None] for x in data.blocks]
    return np.hstack([each.reshape(data.rows, -1) for each in parts])


def quietly(model, method, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ppl_mix.FitWarning)
        return ppl_mix.fit(model, method, seed=1, **options)
