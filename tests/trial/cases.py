"""Small declared trials that between them reach every term of the model."""

import numpy as np
import pymc as pm

import ppl_mix
from tests.trial.support import DAY0, held_at, small_trial

OTHER_PRIORS = {
    "tau": pm.TruncatedNormal.dist(-5.5, 0.7, lower=-6.0),
    "eta": pm.Normal.dist(0.5, 1.0),
    "strength_slope": pm.TruncatedNormal.dist(0.5, 0.5, lower=0.0),
}
CASES = {
    "everything": ({"ragged": True, "visits": 3, "subjects": 5}, DAY0, {}),
    "nothing declared": ({"ragged": True, "subjects": 4}, None, OTHER_PRIORS),
    "one block": ({"antigens": 1, "parents": 1, "subsets": 5, "visits": 1}, None, {}),
    "one subset": ({"antigens": 1, "parents": 1, "subsets": 1}, DAY0, {}),
}
# A joint-distribution test draws new counts, which these two tables could not hold.
FIXED = {
    "batches": ({"ragged": True, "subjects": 4}, DAY0, {}),
    "lower bounds": ({"ragged": True, "subjects": 4}, DAY0, {}),
}
# The sizes of a block's responses go together so closely that the classes of strength lie apart.
CLOSE_SIZES = {
    "strength_slope": pm.LogNormal.dist(np.log(2.0), 0.1),
    "spread": pm.LogNormal.dist(np.log(0.25), 0.1),
}
COARSE = {
    "coarse classes": ({"subjects": 4}, DAY0, CLOSE_SIZES),
    "many responders": (
        {"subjects": 400, "antigens": 1, "parents": 1, "subsets": 6},
        None,
        CLOSE_SIZES | {"tau": pm.Normal.dist(-4.5, 0.5)},
    ),
}


def declare(case):
    """The model, with constants under which every term matters."""
    sizes, declared, priors = (CASES | FIXED | COARSE)[case]
    priors = priors | {"pi": pm.Beta.dist(3, 1.5)}
    table, columns = small_trial(**sizes), None
    if case == "lower bounds":
        table = table.assign(unit="spots per million cells", censored=table.index % 7 == 0)
    elif case == "batches":
        table, columns = table.assign(plate=table["well"]), {"batch": "plate"}
    model = ppl_mix.TrialModel(table, known_negative=declared, priors=priors, columns=columns)
    held = model.spec.held
    lowered = np.where(np.arange(len(held.lowered))[:, None] == 0, 0.7, 1.0)
    return held_at(
        model,
        aberrant=0.0 if case == "one block" else 0.15,
        well_scale=0.2,
        well_ratio=np.linspace(0.7, 1.4, len(held.beta)),
        loadings=np.linspace(-0.4, 0.5, held.loadings.size).reshape(held.loadings.shape),
        lowered=lowered,
        shift_fold=0.3 * (held.shift_fold > 0),
        shift_fixed=0.001 * (held.shift_fold > 0),
        leak=0.1,
    )
