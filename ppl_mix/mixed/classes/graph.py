"""The PyMC graph of a model with latent classes, and the form of it that has them summed out."""

from dataclasses import replace
from typing import Any

import numpy as np

from ppl_mix.distributions import separated
from ppl_mix.lazy import Graph, pm, pt
from ppl_mix.mixed.classes.likelihood import Integrator, rules_for
from ppl_mix.mixed.classes.spec import ClassSpec, Parameters
from ppl_mix.mixed.kernels.rows import INFORMATION, SCORE, evaluate
from ppl_mix.steps.engine import Values

LATENT = "z", "u_whitened"
_FLOOR = 1e-3  # of a variance to start from, in standard units


def _noise_name(spec: ClassSpec) -> str:
    """Name the free variable of the family's parameter, which has an entry for each variance."""
    assert spec.noise
    return f"{spec.noise.prior.name}_of_class"


def _coords(spec: ClassSpec) -> dict[str, Any]:
    coords = spec.packing.coords | {"row": spec.data.row_labels, "unit": spec.units.labels}
    coords |= {"every_term": spec.data.terms, "variance": range(spec.variances)}
    coords |= {"coefficient": range(spec.to_beta.shape[2]), "contrast": range(spec.count - 1)}
    for k in range(spec.variances):
        for prior, block in zip(spec.covariances(k), spec.data.blocks, strict=True):
            coords |= dict.fromkeys(prior.square(f"effect{prior.suffix}"), block.effects)
            coords["group"] = block.groups
    return coords


def _root(spec: ClassSpec, k: int, for_nuts: bool) -> Any:
    """Add one class's covariance matrices, and return a root of them all in the user's units."""
    root, start = 0.0, 0
    for prior in spec.covariances(k):
        effect, size = f"effect{prior.suffix}", len(prior.typical)
        if for_nuts and separated.applies(prior):
            own = separated.build_root(prior, prior.square(effect))
        elif prior.diagonal:
            own = pt.sqrt(prior.build_matrix(effect)) * np.eye(size)
        else:
            own = pt.linalg.cholesky(prior.build_matrix(effect))
        place = np.eye(len(spec.z_map))[start : start + size]
        root, start = root + (spec.z_map @ place.T) @ own @ place, start + size
    return root


def _parameters(spec: ClassSpec, for_nuts: bool) -> tuple[Any, Any, list[Any], Any]:
    """Add the parameters. Return beta, the units' log odds, the roots and the family's value."""
    b = spec.coefficients.register(("coefficient",))
    a = pt.zeros((0, len(spec.w_map)))
    if spec.count > 1:
        a = spec.membership.register(("contrast", "membership_term"))
    beta, alpha = spec.linear_parts(b, a)
    if not for_nuts:
        pm.Deterministic("class_coefficients", beta, dims=("class", "every_term"))
    roots = [_root(spec, k, for_nuts) for k in range(spec.variances)] if spec.data.blocks else []
    value = None
    if noise := spec.noise:
        prior = replace(noise.prior, name=_noise_name(spec), shape=(spec.variances,))
        value = noise.value({noise.prior.name: prior.register(("variance",))})
    return beta, spec.units.w @ alpha.T, roots, value


def build_class_graph(spec: ClassSpec) -> Graph:
    """Build the graph, with each unit's class z and the effects as standard normals."""
    from ppl_mix.distributions.guard import guarded  # imports PyMC

    data, rows = spec.data, spec.data.in_table_order
    with pm.Model(coords=_coords(spec), model=None) as graph:
        beta, odds, roots, value = _parameters(spec, False)
        z = pt.zeros(len(spec.units.w), int)
        if spec.count > 1:
            z = pm.Categorical("z", logit_p=odds, dims="unit")
        of_row = z[spec.units.unit[rows]] if spec.variances > 1 else 0
        predictor = data.offset[rows] + (data.x[rows] * beta[z][spec.units.unit[rows]]).sum(axis=1)
        if roots:
            group, v = data.blocks[0].group, pm.Normal("u_whitened", dims=("group", "effect"))
            root = pt.stack(roots)[z[spec.units.unit[data.starts[:-1]]] if len(roots) > 1 else 0]
            u = pm.Deterministic("u", (root * v[:, None]).sum(axis=-1), dims=("group", "effect"))
            predictor = predictor + (u[group[rows]] * spec.z[rows]).sum(axis=1)
        observed = type(data.observed)(*(each[rows] for each in data.observed))
        own = None if value is None else value[of_row]
        spec.outcome.observe(guarded(predictor, LATENT), observed, own)
    return graph


def _working_products(spec: ClassSpec, near: Parameters) -> np.ndarray:
    """Return Z' W [Z, X, y] of the weighted linear model that each class is like, near its modes.

    The axes are class, group, effect and column. A normal outcome's W leaves out its precision.
    """
    data, outcome, [block, *_] = spec.data, spec.outcome, spec.data.blocks
    modes = Integrator(spec.units, outcome, spec.count, rules_for(spec)[0]).given(near)[1]
    shapes = outcome.shape(near.value)
    products = []
    for beta, mode, shape in zip(near.beta, modes, shapes, strict=True):
        linear = data.x @ beta + (spec.z * mode[block.group]).sum(axis=1)
        shape = 1.0 if outcome.normal else shape
        terms = evaluate(outcome.concave_terms, *data.observed, shape, data.offset + linear)
        weighted = terms[INFORMATION, :, None] * np.column_stack([spec.z, data.x, linear])
        weighted[:, -1] += terms[SCORE]
        products.append(block.cross_products(spec.z, weighted))
    return np.array(products)


def _near_the_modes(products: Any, beta: Any, root: Any, standard: Any, size: int) -> Any:
    """Take standard values [group, effect] to v, and give each group's log Jacobian.

    This is Cholesky's method and its two substitutions, with a vector of groups in each entry.
    """
    precision = root.T @ products[..., :size] @ root + np.eye(size)
    pull = (products[..., -1] - (products[..., size:-1] * beta).sum(axis=-1)) @ root
    factor: dict[tuple[int, int], Any] = {}
    solved: list[Any] = []
    for a in range(size):
        for b in range(a + 1):
            rest = precision[:, a, b] - sum(factor[a, c] * factor[b, c] for c in range(b))
            factor[a, b] = pt.sqrt(rest) if a == b else rest / factor[b, b]
        solved.append((pull[:, a] - sum(factor[a, c] * solved[c] for c in range(a))) / factor[a, a])
    for a in reversed(range(size)):
        later = sum(factor[c, a] * solved[c] for c in range(a + 1, size))
        solved[a] = (solved[a] + standard[:, a] - later) / factor[a, a]
    return pt.stack(solved, axis=1), -sum(pt.log(factor[a, a]) for a in range(size))


def build_summed_graph(spec: ClassSpec, near: Parameters) -> Graph:
    """Build the graph for NUTS.

    Summed over the classes, the posterior of a group's effects would have a mode for each. So the
    free variable is the effects in standard units around each class's own mode, as a linear model
    fitted at the parameters `near` gives it. That is a change of variables, and so it is exact.
    """
    data, outcome, units = spec.data, spec.outcome, spec.units
    products = _working_products(spec, near) if data.blocks else None
    with pm.Model(coords=_coords(spec), model=None) as graph:
        beta, odds, roots, value = _parameters(spec, True)
        standard, logs = pm.Flat("u_centred", dims=("group", "effect")) if roots else None, []
        for k in range(spec.count):
            predictor, own = data.offset + data.x @ beta[k], pt.zeros(len(units.w))
            parameter = None if value is None else value[k % spec.variances]
            if products is not None:
                root = roots[k % spec.variances]
                linear = products[k] * (value[k % spec.variances] ** -2 if outcome.normal else 1)
                v, jacobian = _near_the_modes(linear, beta[k], root, standard, spec.z.shape[1])
                predictor += ((v @ root.T)[data.blocks[0].group] * spec.z).sum(axis=1)
                own = own[units.unit[data.starts[:-1]]].inc(jacobian - 0.5 * (v**2).sum(axis=1))
            kind, arguments = outcome.distribution(predictor, data.observed, parameter)
            density = pm.logp(kind.dist(**arguments), data.observed.y)
            weights = 1 if outcome.normal else data.observed.weights
            logs.append(own[units.unit].inc(density * weights))
        joint = pt.stack(logs, axis=1) + pt.special.log_softmax(odds, axis=1)
        pm.Potential("likelihood", pt.logsumexp(joint, axis=1).sum())
    return graph


def _standard_matrices(spec: ClassSpec, at: Parameters) -> np.ndarray:
    """Return the covariance matrices in the priors' units, and off their boundary."""
    inverse = np.linalg.inv(spec.z_map)
    typical = np.concatenate([[], *(each.covariance.typical for each in spec.base.effects)])
    return inverse @ at.matrix @ inverse.T + _FLOOR * np.diag(typical**2)


def spans(spec: ClassSpec) -> list[slice]:
    """Return the places of each block's effects."""
    ends = np.cumsum([0, *(len(block.effects) for block in spec.data.blocks)])
    return list(map(slice, ends[:-1], ends[1:]))


def graph_values(spec: ClassSpec, at: Parameters) -> Values:
    """Return the values of the graphs' parameters."""
    b, a = spec.standard(at.beta, at.alpha)
    values = {spec.coefficients.name: b, spec.membership.name: a}
    matrices = _standard_matrices(spec, at)
    for k in range(spec.variances):
        for prior, span in zip(spec.covariances(k), spans(spec), strict=True):
            values |= prior.values(matrix := matrices[k, span, span])
            if separated.applies(prior):
                values |= separated.separated_values(prior, matrix)
    if noise := spec.noise:
        value = at.value[: spec.variances]
        [values[_noise_name(spec)]] = noise.values(value.clip(max=1e6 * spec.base.scale)).values()
    return values


def parameters_of(spec: ClassSpec, values: Values) -> Parameters:
    """The inverse of `graph_values`, for arrays that may have further axes in front."""
    b = values[spec.coefficients.name]
    front, size = b.shape[:-1], len(spec.z_map)
    a = values.get(spec.membership.name, np.zeros((*front, 0, len(spec.w_map))))
    matrix, value = np.zeros((*front, spec.count, size, size)), np.zeros((*front, spec.count))
    for k in range(spec.count):
        for prior, span in zip(spec.covariances(k), spans(spec), strict=True):
            own = values[prior.variable]
            matrix[..., k, span, span] = (
                own[..., None] * np.eye(own.shape[-1]) if prior.diagonal else own
            )
    if noise := spec.noise:
        value += noise.value({noise.prior.name: values[_noise_name(spec)]})
    return Parameters(*spec.linear_parts(b, a), spec.z_map @ matrix @ spec.z_map.T, value)
