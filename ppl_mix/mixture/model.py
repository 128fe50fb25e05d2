"""The finite mixture, as the user states it."""

from collections.abc import Mapping, Sequence
from typing import Any

from ppl_mix.inference.model import Model
from ppl_mix.lazy import Graph
from ppl_mix.mixture.em import with_sigma_in_scale
from ppl_mix.mixture.graph import build_mixture_graph
from ppl_mix.mixture.spec import declare_mixture


class FiniteMixture(Model):
    """A finite mixture of normal distributions, or of densities that you supply.

    Parameters
    ----------
    y : array_like
        The observations.
    components : int or list
        The number of normal components, whose means are kept in ascending order. Or known
        densities, of which only the weights are estimated: SciPy distributions, unnamed PyMC
        distributions, or functions that return a density.
    sigma : {"common", "separate"} or float
        The normals' standard deviation: one to estimate, one for each, or known.
    priors : dict, optional
        Unnamed PyMC distributions for ``weights``, ``mu``, and ``sigma`` or its ``precision``.

    Raises
    ------
    InputError
        If the observations, an option or a prior cannot be used.

    Examples
    --------
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> fit = ppl_mix.fit(model, "em", seed=1)
    >>> fit.estimates["mu"].to_numpy().round(1)
    array([1., 5.])
    """

    family_name = "mixture"

    def __init__(
        self,
        y: Any,
        components: int | Sequence[Any] = 2,
        *,
        sigma: float | str = "common",
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self.spec = declare_mixture(y, components, sigma, priors)
        if self.spec.noise and not {"sigma", "precision"} & set(priors or ()):
            self.spec = with_sigma_in_scale(self.spec)

    def _build_graph(self) -> Graph:
        return build_mixture_graph(self.spec)

    def __repr__(self) -> str:
        spec = self.spec
        sigma = spec.sigma or ("sigma[k]" if spec.noise and spec.noise.prior.shape else "sigma")
        density = f"Normal(mu[k], {sigma}^2), mu ascending" if spec.known is None else "f[k], known"
        return "\n".join(
            [
                f"FiniteMixture: {len(spec.y)} observations, {spec.components} components (k)",
                "Equations",
                f"  y ~ sum_k weights[k] {density}",
                "Priors",
                *(f"  {name} ~ {prior}" for name, prior in spec.priors.items()),
                *([f"  {spec.noise}"] if spec.noise else []),
            ]
        )
