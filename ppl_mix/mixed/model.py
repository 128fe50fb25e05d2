"""The class by which the user states a linear or binomial mixed model."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pymc as pm

from ppl_mix.data.grouped import make_grouped
from ppl_mix.errors import check_choice
from ppl_mix.inference.model import Model
from ppl_mix.mixed.graph import LATENT, build_mixed_graph
from ppl_mix.mixed.spec import declare_mixed


class MixedModel(Model):
    """A mixed model with one grouping factor, written as in lme4.

    Parameters
    ----------
    formula : str
        Such as ``"Reaction ~ Days + (Days | Subject)"``. ``(x || g)`` gives independent effects.
    data : pandas.DataFrame
        Rows with a missing value in a column that the formula uses are dropped, with a warning.
    family : {"gaussian", "binomial"}
        A binomial outcome is ``cbind(successes, failures)``, 0 or 1, or has two levels, of which
        the second is the success.
    priors : dict, optional
        Unnamed PyMC distributions for ``beta``, ``Sigma``, and ``sigma`` or its ``precision``. The
        defaults follow the scale of the data.

    Raises
    ------
    InputError
        If the formula, the data or a prior cannot be used.

    Examples
    --------
    >>> import pandas as pd
    >>> import ppl_mix
    >>> data = pd.DataFrame({"g": list("aaabbbccc"), "x": [0, 1, 2] * 3})
    >>> data["y"] = [1.1, 2.9, 5.2, 3.9, 6.1, 7.8, 0.2, 1.8, 4.1]
    >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "em")
    >>> fit.summary()["estimate"].round(1).head(2)
    parameter
    beta[(Intercept)]    1.7
    beta[x]              2.0
    Name: estimate, dtype: float64
    """

    family_name = "mixed"
    latent_names = LATENT

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        family: str = "gaussian",
        *,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        check_choice("family", family, ["gaussian", "binomial"])
        self.spec = declare_mixed(make_grouped(formula, data, family), priors)
        self.notes = self.spec.data.notes

    def _build_graph(self) -> pm.Model:
        return build_mixed_graph(self.spec, "plain")

    def __repr__(self) -> str:
        spec, data = self.spec, self.spec.data
        predictor = "X beta + Z u[group]" + " + offset" * bool(data.offset.any())
        law = f"Normal({predictor}, sigma^2)" if spec.noise else f"Binomial(n, expit({predictor}))"
        lines = [
            f"MixedModel: {data.coding.formula.text}",
            f"  {len(data.y)} rows in {len(data.groups)} groups",
            "Equations",
            f"  y ~ {law}",
            "  u[group] ~ Normal(0, Sigma)" + ", Sigma diagonal" * (not data.correlated),
            f"  X: {', '.join(spec.coords['term'])};  Z: {', '.join(spec.coords['effect'])}",
            "Priors",
            f"  {spec.beta.name} ~ {spec.beta}",
            f"  {spec.covariance.name} ~ {spec.covariance}",
            *([f"  {spec.noise}"] if spec.noise else []),
        ]
        if "standard" in spec.beta.name + spec.covariance.name:
            lines.append(f"  standard: for orthogonal columns of root mean square {spec.scale:.3g}")
        return "\n".join(lines)
