"""A mixture of normals with ascending means and a common standard deviation.

``FiniteMixture(y, components, priors={"precision": pm.Gamma.dist(1, 0.25)})``. The default prior of
the precision follows the scale of the data instead.
"""

import numpy as np
import pymc as pm


def build(y: np.ndarray, components: int = 2) -> pm.Model:
    """The graph, with the labels summed out."""
    with pm.Model(coords={"component": range(components)}) as model:
        weights = pm.Dirichlet("weights", np.ones(components), dims="component")
        mu = pm.Normal(
            "mu",
            (y.min() + y.max()) / 2,
            np.ptp(y),
            dims="component",
            transform=pm.distributions.transforms.ordered,
            initval=np.linspace(y.min(), y.max(), components),
        )
        precision = pm.Gamma("precision", 1, 0.25)
        pm.NormalMixture("y", weights, mu, tau=precision, observed=y)
    return model
