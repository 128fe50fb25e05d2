"""A whole trial: several antigens and parents, noise shared by a well, and known negatives.

``TrialModel(counts, known_negative={"visit": "day0"})``

This is the model's second stage. The first has estimated all that describes a well without a
response, which is given here as `noise`. For brevity, every sample has one control and one well of
each antigen, and there is one visit after day 0. The declaration has no such limits.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

LOGISTIC = np.sqrt(3) / np.pi  # the scale of a logistic law whose standard deviation is 1


def build(
    count: np.ndarray,
    total: np.ndarray,
    parent: np.ndarray,
    negative: np.ndarray,
    noise: dict[str, np.ndarray],
    seen: np.ndarray,
) -> pm.Model:
    """Build the graph.

    `count` and `total` are arrays [sample, well, feature] with the control as the last well.
    `parent` numbers each feature's parent, and `negative` marks the samples of day 0. `seen` is
    each sample's log background as its control shows it.
    """
    samples, antigens, features = count[:, :-1].shape
    pair, block = (antigens, features), (samples, antigens, parent.max() + 1)
    shift, added = np.exp(noise["shift"]).reshape(pair), noise["shift_added"].reshape(pair)

    # The typical background, and the smallest responses that can be seen and that can occur.
    overall = (count[:, -1].sum(0) + 0.5) / total[:, -1].sum(0)
    typical = np.exp(np.median(np.log((count[:, -1] + 0.5) / (total[:, -1] + 0.5 / overall)), 0))
    cells = np.median(total[:, :-1], axis=(0, 1))
    usual = cells * np.median(count[:, -1] / total[:, -1], axis=0)
    limit = np.log((1 + np.sqrt(2 * (usual + (0.2 * usual) ** 2))) / cells)
    least = np.hypot((0.5 + np.sqrt(2 * usual)) / cells, noise["sigma"] * typical)

    # A response has one of 15 strengths, and in each subset one of 15 sizes.
    strengths = np.r_[-2.4, -1.75, np.linspace(-1.25, 1.9, 9), 2.4, 3.1, 4.1, 5.5]
    density = np.where(strengths > 0, (1 + strengths**2 / 6) ** -3.5, np.exp(-(strengths**2) / 2))
    masses, steps = density * np.gradient(strengths), np.r_[0, np.linspace(1, 2.2, 14)].cumsum()
    smallest = np.log(least)[:, None] - 1
    sizes = smallest + (np.log(0.4) - smallest) * steps / steps[-1]
    rate = (typical + shift + least)[..., None] + np.exp(sizes)
    blur = 0.45 * np.gradient(sizes, axis=1) * np.exp(sizes) / rate

    with pm.Model() as model:
        # Each sample has its own backgrounds, which go together through common factors.
        factors = pm.Normal("factors", shape=(samples, len(noise["loadings"])))
        u = pm.Normal("u", noise["beta"] + factors @ noise["loadings"], noise["psi"])

        # A well's subsets are high or low together, and a few wells are far too high.
        laws = [pm.Logistic.dist(0, LOGISTIC * noise["well_scale"]), pm.Normal.dist(1.3, 0.4)]
        weights = [1 - noise["aberrant"], noise["aberrant"]]
        w = pm.Mixture("w", weights, laws, shape=(antigens + 1, samples))
        background = pt.exp(u[:, None] + w.T[..., None] * noise["well_ratio"])

        # An antigen may lower the background. It may also add a fixed share, a fold, or both.
        h = pm.Normal("h", shape=block)[..., parent]
        everyone = shift * pt.exp(noise["shift_spread"][:, None] * h)
        everyone *= added + (1 - added) * background[:, :-1] / typical
        everyone += np.exp(-noise["lowering"]) * background[:, :-1]

        def pooled(
            name: str, mean: np.ndarray, sds: tuple[float, float, float]
        ) -> pt.TensorVariable:
            by_subset = pm.Normal(f"{name}_subset", 0, sds[0], shape=features)
            by_block = pm.Normal(f"{name}_block", 0, sds[1], shape=block[1:])
            return pm.Normal(name, mean + by_subset + by_block[:, parent], sds[2])

        # A response needs an antigen and parent, whose rate is the visit's own, and then a subset.
        g = pt.constant(strengths)[
            pm.Categorical("strength_class", masses / masses.sum(), shape=block)
        ]
        pi = pm.Beta("pi", 0.5, 1, shape=(1, *block[1:]))
        kappa = pm.TruncatedNormal("kappa", 1.5, 0.35, lower=0, shape=antigens)
        field = pooled("eta", np.array(0.3), (1, 0.6, 1)) + kappa[:, None] * g[..., parent]
        z_block = pm.Bernoulli("z_block", pt.where(negative[:, None, None], 0.01, pi))
        z = z_block[..., parent] * pm.Bernoulli("z_subset", logit_p=field)

        # The log size is logistic, cut into its classes. One response in fifty has any size at all.
        by_strength = pm.LogNormal("strength_slope", np.log(0.5), 0.6, shape=antigens)
        mean = pooled("tau", limit + 0.5, (0.9, 0.8, 0.7)) + by_strength[:, None] * g[..., parent]
        scale = LOGISTIC * pm.LogNormal("spread", np.log(0.7), 0.3, shape=pair)
        edges = np.pad(
            (sizes[:, 1:] + sizes[:, :-1]) / 2, [(0, 0), (1, 1)], constant_values=(-99, 99)
        )
        below = pt.sigmoid((edges - mean[..., None]) / scale[..., None])
        size = pm.Categorical("size_class", 0.98 * pt.diff(below) + 0.02 / 15)
        by_background = pm.Normal("background_slope", 0, 0.4, shape=antigens)
        growth = by_background[:, None] * (seen - np.log(typical))[:, None]
        antigen, feature = np.indices(pair)
        response = least + pt.exp(pt.constant(sizes)[feature, size] + growth)

        # A shift and a response both make a count more variable.
        extra = (noise["shift_sigma"][:, None] * shift / (shift + typical)) ** 2
        extra = extra + z * pt.constant(blur)[antigen, feature, size] ** 2
        variance = pt.zeros(count.shape)[:, :-1].inc(extra) + noise["sigma"] ** 2
        share = background[:, :-1].set(everyone + z * response)
        pm.NegativeBinomial("count", mu=total * share, alpha=1 / variance, observed=count)
    return model
