"""Choose the number of latent classes, and test fits that have the same number."""

import warnings
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from ppl_mix.errors import FitWarning, InputError, check_count
from ppl_mix.inference.fitting import choose_seed, fit
from ppl_mix.inference.machine import one_thread
from ppl_mix.mixed.classes.prediction import simulate
from ppl_mix.mixed.classes.search import Search
from ppl_mix.mixed.classes.spec import ClassSpec
from ppl_mix.mixed.classes.stored import spec_of
from ppl_mix.mixed.model import MixedModel
from ppl_mix.results.ratio_tests import ratio_tests


@dataclass(frozen=True, repr=False)
class ClassChoice:
    """The result of :func:`ppl_mix.choose_classes`: a table of the criteria, and each fit.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each number of ``classes``, with the ``log_likelihood``, the ``bic``, the ``icl``
        (the BIC plus twice the memberships' entropy), the ``entropy`` from 0 to 1, the share of the
        ``smallest`` class, and the bootstrap's ``p_value`` against one class fewer.
    fits : dict
        The fits, by their numbers of classes.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import ppl_mix
    >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
    >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
    >>> model = ppl_mix.MixedModel("y ~ time", data, classes=2, unit="id")
    >>> choice = ppl_mix.choose_classes(model, up_to=2, seed=1)
    >>> list(choice.fits)
    [1, 2]
    """

    table: pd.DataFrame
    fits: dict[int, Any]

    def __repr__(self) -> str:
        table = self.table.dropna(axis=1, how="all").round(
            {"log_likelihood": 2, "bic": 1, "icl": 1}
        )
        lines = [table.round(3).to_string(index=False, na_rep="")]
        sound = self.table[[each.converged for each in self.fits.values()]]
        if len(sound):
            bic, icl = (sound["classes"][sound[name].idxmin()] for name in ("bic", "icl"))
            lines.append(f"The BIC is lowest with {bic}, and the ICL with {icl}.")
        lines += [f"With {k}: {note}" for k, each in self.fits.items() for note in each.warnings]
        return "\n".join(lines)


def _bootstrap_p(
    smaller: Any, larger: Any, replicates: int, starts: int | None, rng: np.random.Generator
) -> float:
    """Simulate from the smaller fit, and see how often one more class gains as much."""
    specs, gains = (spec_of(smaller), spec_of(larger)), []
    at, units = specs[0].parameters(smaller.estimates), specs[0].units
    for _ in range(replicates):
        observed = units.data.observed._replace(y=simulate(rng, specs[0], at).astype(float))
        new, seed = replace(units, data=replace(units.data, observed=observed)), rng.integers(2**31)
        # A shorter search than the data had would miss gains, and make the test liberal.
        searches = [Search(ClassSpec(x.classes, new, None), int(seed)) for x in specs]
        fewer, more = (each.run(starts).best.value for each in searches)
        gains.append(fewer - more)
    observed_gain = larger.log_likelihood - smaller.log_likelihood
    return (1 + np.count_nonzero(np.array(gains) >= observed_gain - 1e-3)) / (1 + replicates)


def choose_classes(
    model: MixedModel,
    up_to: int = 5,
    *,
    bootstrap: int = 0,
    seed: int | None = None,
    starts: int | None = None,
) -> ClassChoice:
    """Fit a model by maximum likelihood with one class, two classes and so on.

    Parameters
    ----------
    model : MixedModel
        Its own number of classes does not matter, and it need not have one. All classes must have
        the same terms.
    up_to : int
        The largest number of classes.
    bootstrap : int
        The replicates of a parametric bootstrap test of each number against one fewer. The
        likelihood ratio of those two is not chi-squared.
    seed : int, optional
        The same seed gives the same result.
    starts : int, optional
        As in :func:`fit`.

    Returns
    -------
    ClassChoice
        With the ``table`` of the criteria, and the ``fits``. Printing it shows their warnings.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import ppl_mix
    >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
    >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
    >>> model = ppl_mix.MixedModel("y ~ time", data, classes=2, unit="id")
    >>> choice = ppl_mix.choose_classes(model, up_to=2, seed=1)
    >>> int(choice.table.set_index("classes")["bic"].idxmin())
    2
    """
    if not isinstance(model, MixedModel):
        raise InputError(f"choose_classes takes a MixedModel, not {type(model).__name__}.")
    check_count("up_to", up_to, 1)
    check_count("bootstrap", bootstrap, 0)
    seed, fits, rows = choose_seed(seed), dict[int, Any](), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they are in the fits
        models = [model._with_classes(k + 1) for k in range(up_to)]  # noqa: SLF001
        for count, each in enumerate(models, 1):
            fits[count] = fit(each, "ml", seed=seed, starts=starts)
    for count, each in fits.items():
        shares, p_value = each.memberships(), np.nan
        if bootstrap and count > 1:
            with one_thread():
                rng = np.random.default_rng([seed, count])
                p_value = _bootstrap_p(fits[count - 1], each, bootstrap, starts, rng)
        row = {"classes": count, "log_likelihood": each.log_likelihood, "bic": each.bic}
        row |= {"icl": each.bic + 2.0 * entr(shares.to_numpy()).sum(), "entropy": each.entropy}
        rows.append(row | {"smallest": shares.mean().min(), "p_value": p_value})
    for count in (k for k, each in fits.items() if not each.converged):
        warnings.warn(f"With {count} classes: {fits[count].warnings[0]}", FitWarning, stacklevel=2)
    return ClassChoice(pd.DataFrame(rows), fits)


def class_anova(fits: list[Any]) -> pd.DataFrame:
    """Test each fit against the one before, if they have the same number of classes."""
    if len(fits) == 1:
        raise InputError("With classes, anova compares two fits. The summary has Wald's tests.")
    specs = [spec_of(each) for each in fits]
    if len({spec.count for spec in specs}) > 1:
        raise InputError(
            "The likelihood ratio of two numbers of classes is not chi-squared. Use "
            "ppl_mix.choose_classes, which has the BIC and a bootstrap test."
        )
    names = [f"{k + 1}: {spec.classes.formula}" for k, spec in enumerate(specs)]
    for (small, large), (a, b) in zip(pairwise(specs), pairwise(names), strict=True):
        first, second = (
            np.array(x.data.observed)[:, x.data.in_table_order] for x in (small, large)
        )
        if small.outcome != large.outcome or not np.array_equal(first, second):
            raise InputError("The fits differ in their outcome, their family or their rows.")
        if not _may_be_nested(small, large):
            message = f"{a!r} does not appear to be nested in {b!r}, so the p-value means nothing."
            warnings.warn(message, FitWarning, stacklevel=3)
    for name in (x for x, each in zip(names, fits, strict=True) if not each.converged):
        warnings.warn(f"The fit of {name!r} did not converge.", FitWarning, stacklevel=3)
    counts, values = np.array([(x.info["parameters"], x.log_likelihood) for x in fits]).T
    return ratio_tests(names, counts.astype(int), values, len(specs[0].units.labels))


def _may_be_nested(small: ClassSpec, large: ClassSpec) -> bool:
    def parts(spec: ClassSpec) -> list[set]:
        coords = spec.packing.coords
        own = [{*coords[x]} for x in ("class_term", "membership_term", "effect")]
        return [{*spec.data.terms}, *own, set(range(spec.variances))]

    within = all(a <= b for a, b in zip(parts(small), parts(large), strict=True))
    return within and small.units.labels.equals(large.units.labels)
