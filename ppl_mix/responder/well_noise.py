"""Learn the law of the effect that a well's subsets share, before any response is looked for."""

import numpy as np
import pandas as pd

from ppl_mix.distributions.priors import Prior
from ppl_mix.noise.laws import PRIORS, WellLaw
from ppl_mix.noise.wells import estimate_wells
from ppl_mix.responder.coding import CodedCounts
from ppl_mix.trial_table.coding import CONTROL


def learn_wells(coded: CodedCounts) -> WellLaw:
    """Estimate it from replicate controls, and from stimulated counts below their controls."""
    # Only wells with the same covariates have the same background.
    keys = np.c_[coded.subject, coded.baseline]
    sample = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    rows = pd.DataFrame(
        {
            "sample": sample,
            "antigen": np.where(coded.stimulated, 0, CONTROL),
            "parent": 0,
            "feature": coded.subset,
            "slot": coded.well,
            "well": sample * coded.wells + coded.well,
            "count": coded.count,
            "total": coded.total,
        }
    )
    subsets = len(coded.subsets)
    start = {
        "sigma_scale": np.array(0.2),
        "sigma_ratio": np.ones(subsets),
        "well_scale": np.array(0.1),
        "well_ratio": np.ones(subsets),
        "aberrant": np.array(0.01),
        "lowering": np.zeros((1, subsets)),
    }
    priors = {name: Prior(name, usual, start[name].shape) for name, usual in PRIORS.items()}
    found = estimate_wells(rows, np.zeros((1, subsets)), priors, start)[0].values
    return WellLaw(float(found["well_scale"]), float(found["aberrant"]))
