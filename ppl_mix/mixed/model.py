"""The class by which the user states a linear or generalised linear mixed model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pandas as pd

from ppl_mix.errors import InputError
from ppl_mix.inference.machine import one_thread
from ppl_mix.inference.model import Model
from ppl_mix.lazy import Graph
from ppl_mix.mixed.classes.coding import code_classes
from ppl_mix.mixed.classes.graph import LATENT, build_class_graph
from ppl_mix.mixed.classes.spec import ClassSpec
from ppl_mix.mixed.classes.stored import equations, stated_priors
from ppl_mix.mixed.coding import WEIGHTS, code_table
from ppl_mix.mixed.graph import build_mixed_graph, latent_names
from ppl_mix.mixed.outcomes import outcome_named
from ppl_mix.mixed.spec import MixedSpec

_COVARIANCES = {"us": "Sigma", "diag": "a diagonal Sigma", "ar1": "sigma^2 rho^lag"}
_COVARIANCES["cs"] = "sigma^2 with the correlation rho"


class MixedModel(Model):
    """A linear or generalised linear mixed model, written as in lme4.

    Fit it by ``"reml"`` for the answer of ``lmer``, by ``"ml"`` for maximum likelihood, or by the
    default ``"gibbs"`` for the posterior.

    Parameters
    ----------
    formula : str
        Such as ``"Reaction ~ Days + (Days | Subject)"``. There may be any number of random terms,
        crossed as in ``(1 | a) + (1 | b)`` or nested as in ``(1 | a/b)``. ``(x || g)`` gives
        independent effects. There may also be none. In their place, ``us(visit | subject)`` gives
        a subject's Gaussian residuals a free covariance matrix over the visits. ``ar1``, ``cs``
        and ``diag`` make it autoregressive, compound symmetric or diagonal.
    data : pandas.DataFrame
        Rows with a missing value in a column that the formula uses are dropped, with a warning.
        So are fixed-effect columns that are combinations of earlier ones.
    family : {"gaussian", "binomial", "beta_binomial", "poisson", "negative_binomial", "gamma"}
        A binomial outcome is ``cbind(successes, failures)``, 0 or 1, a proportion with its numbers
        of trials as `weights`, or has two levels, of which the second is the success.
    link : str, optional
        For the binomial family ``"logit"`` (the default), ``"probit"`` or ``"cloglog"``. The
        Gaussian family has the identity link, the beta-binomial the logit, and the others the log.
    weights : str or array-like, optional
        The name of a column, or a number for each row. A Gaussian row has the variance ``sigma^2``
        over its weight. In other families the weight multiplies the row's log-likelihood.
    priors : dict, optional
        Unnamed PyMC distributions for ``beta``, for ``Sigma`` (or each ``Sigma_<grouping>`` if
        there are several), and for ``sigma``, its ``precision``, ``theta`` or ``rho``. The defaults
        follow the scale of the data. ``"ml"`` and ``"reml"`` use no priors.
    classes : int, optional
        The number of latent classes. Each unit is in one of them, and the fit is then a
        :class:`LatentClassFit`. The formula may have one grouping factor, or none.
    by_class : str or list of str, optional
        The terms that have a coefficient in each class, such as ``"~ time"``, which includes the
        intercept. By default all fixed terms have. A list gives each class its own further terms,
        as in ``["~ 0", "~ 0 + dose"]`` for a class that does not respond.
    membership : str, optional
        The covariates of a unit's log odds of being in each class, such as ``"~ age"``.
    variance_by_class : bool
        Whether each class has its own ``Sigma``, and its own ``sigma`` or ``theta``.
    unit : str, optional
        The column that says what is in a class. By default it is the grouping factor, or else the
        row.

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
    >>> fit = ppl_mix.fit(ppl_mix.MixedModel("y ~ x + (1 | g)", data), "reml")
    >>> fit.summary()["estimate"].round(1).head(2)
    parameter
    beta[(Intercept)]    1.7
    beta[x]              2.0
    Name: estimate, dtype: float64
    """

    family_name = "mixed"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        family: str = "gaussian",
        *,
        priors: Mapping[str, Any] | None = None,
        weights: Any = None,
        link: str | None = None,
        classes: int | None = None,
        by_class: str | Sequence[str] | None = None,
        membership: str | None = None,
        variance_by_class: bool = False,
        unit: str | None = None,
    ) -> None:
        outcome = outcome_named(family, link)
        of_classes: dict[str, Any] = {
            "classes": classes,
            "by_class": by_class,
            "membership": membership,
            "unit": unit,
        }
        self._stated = partial(
            MixedModel,
            formula,
            family=family,
            link=link,
            priors=priors,
            variance_by_class=variance_by_class,
            **of_classes,
        )
        self._weights = weights if weights is None or isinstance(weights, str) else WEIGHTS
        with one_thread():  # threaded sums would make the model depend on the number of cores
            if variance_by_class or any(x is not None for x in of_classes.values()):
                found, self._rows, units, self.notes = code_classes(
                    formula,
                    data,
                    outcome,
                    weights,
                    variance_by_class=variance_by_class,
                    **of_classes,
                )
                self.coding, self.spec = found.coding, ClassSpec(found, units, priors)
                self.family_name, self.latent_names = "mixed.classes", (*LATENT, "u")
            else:
                self.coding, arrays, self.notes, self._rows = code_table(
                    formula, data, outcome, weights
                )
                self.spec = MixedSpec(arrays, outcome, priors)
                self.latent_names = latent_names(self.spec)

    def _with_classes(self, count: int) -> "MixedModel":
        """State the same model of the same rows, with so many classes."""
        if isinstance(self._stated.keywords["by_class"], list | tuple):
            raise InputError("The number of classes is fixed by the list in by_class.")
        rows = (
            self._rows.rename(columns={WEIGHTS: self._weights})
            if self._weights not in self._rows
            else self._rows
        )
        model = self._stated(data=rows, weights=self._weights, classes=count)
        model.notes = list(dict.fromkeys([*self.notes, *model.notes]))
        return model

    def _build_graph(self) -> Graph:
        has_classes = isinstance(self.spec, ClassSpec)
        return build_class_graph(self.spec) if has_classes else build_mixed_graph(self.spec)

    def _equations(self) -> str:
        """State the model in equations, without its priors."""
        data = self.spec.data
        parts = [f"Z{x.suffix} u{x.suffix}[{x.dims[0]}]" for x in data.blocks]
        predictor = " + ".join(["X beta", *parts] + (["offset"] if data.offset.any() else []))
        groups = " and ".join(str(len(block.groups)) for block in data.blocks)
        columns = "".join(f";  Z{x.suffix}: {', '.join(x.effects)}" for x in data.blocks)
        law = self.spec.outcome.link.equation.format(predictor)
        if data.repeated:
            groups = str(data.repeated.subject.max() + 1)
            law = f"Normal({predictor}, {_COVARIANCES[data.repeated.kind]}) over a subject's visits"
        lines = [
            f"MixedModel: {self.coding.formula.text}",
            f"  {data.rows} {'weighted ' if data.weighted else ''}rows"
            + (f" in {groups} groups" if groups else ""),
            "Equations",
            f"  y ~ {law}",
        ]
        for block in data.blocks:
            name = f"Sigma{block.suffix}"
            law = f"Normal(0, {name})" + (f", {name} diagonal" if not block.correlated else "")
            lines.append(f"  u{block.suffix}[{block.dims[0]}] ~ {law}")
        return "\n".join([*lines, f"  X: {', '.join(data.terms)}{columns}"])

    def __repr__(self) -> str:
        if isinstance(spec := self.spec, ClassSpec):
            return f"{equations(spec)}\n{stated_priors(spec)}"
        priors = [spec.beta, *(each.covariance for each in spec.effects)]
        if spec.residuals:
            priors.append(spec.residuals)
        lines = [self._equations(), "Priors", *(f"  {x.name} ~ {x}" for x in priors)]
        if spec.noise:
            lines.append(f"  {spec.noise}")
        if any("standard" in each.name for each in priors):
            lines.append(f"  standard: for orthogonal columns of root mean square {spec.scale:.3g}")
        return "\n".join(lines)
