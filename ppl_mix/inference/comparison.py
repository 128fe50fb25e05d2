"""Several methods on one model, side by side."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.errors import FitWarning, InputError, check_known, reason
from ppl_mix.inference.fitting import RUN_OPTIONS, fit, method_options
from ppl_mix.results.fit import Fit

_TIMES = ["compile_seconds", "run_seconds", "cpu_seconds"]
_MEASURES = [
    *_TIMES,
    "ess_bulk",
    "ess_tail",
    "ess_bulk_per_second",
    "ess_tail_per_second",
    "speed_ratio",
    "r_hat",
    "divergences",
    "log_likelihood",
    "estimate_gap",
    "prob_gap",
    "spread_gap",
    "tail_gap",
]
_CLEAR, _LARGE = 4.5, 0.15  # a gap in its Monte Carlo errors, and in its own units


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of :func:`ppl_mix.compare`: a table of the methods, and each method's fit.

    Attributes
    ----------
    table : pandas.DataFrame
        A row a method. The times are in seconds, and run and CPU time include warm-up but not
        compilation. The ESS are the smallest over the parameters, with their rates per CPU second,
        and ``r_hat`` is the largest. ``speed_ratio`` is the bulk rate over that of NUTS or, without
        NUTS, of the first sampler; both must have ``converged``. ``estimate_gap`` (in standard
        errors) and ``prob_gap`` are the largest differences from the first method that gave a fit.
        Against the first sampler, ``spread_gap`` is the largest log ratio of the widths of the 95%
        intervals, and ``tail_gap`` the largest distance between their ends, in standard errors.
        ``note`` has the warnings, any such gap beyond chance, or why there is no fit.
    fits : dict
        The fits, by method.

    Examples
    --------
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> found = ppl_mix.compare(model, ["gibbs", "em"], seed=1)
    >>> list(found.fits)
    ['gibbs', 'em']
    """

    table: pd.DataFrame
    fits: dict[str, Fit]

    def __repr__(self) -> str:
        numbers = self.table.drop(columns="note").dropna(axis=1, how="all").astype(object).T
        text = numbers.map(lambda x: "" if pd.isna(x) else x if isinstance(x, bool) else f"{x:.6g}")
        notes = [f"{method}: {note}" for method, note in self.table["note"].items() if note]
        return "\n".join([text.to_string(), *notes])


def _shape_gaps(own: pd.DataFrame, first: Fit) -> tuple[dict[str, float], list[str]]:
    """Compare two posteriors' intervals, and name the parameters that clearly differ."""
    own, other = own.align(first.summary(), "inner")
    own, other = (
        x[(own["se"] > 0) & (other["se"] > 0)].dropna(subset="r_hat") for x in (own, other)
    )
    ends, notes = ["lower", "upper"], []
    # The error of such a quantile is 2.7 SDs over the root of its ESS, or more in a long tail.
    errors: Any = sum(
        (4.0 * x[ends].sub(x["estimate"], axis=0) ** 2).div(x["ess_tail"], axis=0)
        for x in (own, other)
    )
    widths = [x["upper"] - x["lower"] for x in (own, other)]
    spreads, gaps = np.log(widths[0] / widths[1]), own[ends] - other[ends]
    tails = gaps.abs().div(other["se"], axis=0)
    is_clear = (widths[0] - widths[1]).abs() > _CLEAR * errors.sum(axis=1) ** 0.5
    if len(found := spreads[is_clear & (spreads.abs() > _LARGE)]):
        name = found.abs().idxmax()
        ratio = f"{np.exp(found[name]):.2f} times as wide as"
        notes.append(f"The posterior of {name} is {ratio} that of {first.method!r}.")
    elif len(found := tails[gaps.abs() > _CLEAR * errors**0.5].stack().loc[lambda x: x > _LARGE]):
        (name, end), size = found.idxmax(), f"{found.max():.1f} standard errors"
        notes.append(f"The {end} tail of {name} ends {size} from that of {first.method!r}.")
    return {"spread_gap": spreads.abs().max(), "tail_gap": tails.max(axis=None)}, notes


def _row(result: Fit, fits: list[Fit]) -> dict[str, Any]:
    first, notes = fits[0], list[str]()
    own, reference = result.summary(), first.summary()
    row: dict[str, Any] = {name: result.info.get(name) for name in [*_TIMES, "divergences"]}
    row |= {"converged": result.converged, "log_likelihood": result.log_likelihood}
    if "r_hat" in own:
        row["r_hat"] = own["r_hat"].max()
        gaps, notes = _shape_gaps(own, next(x for x in fits if "r_hat" in x.tables["summary"]))
        row |= gaps
        for name in ("ess_bulk", "ess_tail"):
            row[name] = own[name].min()
            row[f"{name}_per_second"] = row[name] / max(result.info["cpu_seconds"], 1e-9)
    errors = reference["se"].where(reference["se"] > 0, own["se"])
    row["estimate_gap"] = ((own["estimate"] - reference["estimate"]).abs() / errors).max()
    if "prob" in result.datasets.get("latent_summary", ()):
        ours, theirs = (each.datasets["latent_summary"]["prob"] for each in (result, first))
        row["prob_gap"] = float(abs(ours - theirs).max())
    return row | {"note": " ".join([*result.warnings, *notes])}


def compare(
    model: Any, methods: Sequence[str] = ("gibbs", "mcem", "nuts"), **options: Any
) -> Comparison:
    """Fit one model by several methods, and compare their speed and their answers.

    Parameters
    ----------
    model : ResponderModel, MixedModel, FiniteMixture or pymc.Model
        As in :func:`fit`.
    methods : sequence of str
        One that fails, does not converge or does not apply keeps its row, with the reason.
    **options
        Those of :func:`fit`, such as ``seed`` and ``progress``. Each method gets those it takes.

    Returns
    -------
    Comparison
        With a ``table`` indexed by method, and the ``fits``.

    Examples
    --------
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> found = ppl_mix.compare(model, ["gibbs", "em"], seed=1)
    >>> found.table["converged"].to_dict()
    {'gibbs': True, 'em': True}
    """
    methods = [methods] if isinstance(methods, str) else list(methods)
    if not methods or len(set(methods)) < len(methods):
        raise InputError("Name at least one method, and each only once.")
    taken = {method: method_options(model, method) for method in methods}
    valid = set(RUN_OPTIONS).union(*taken.values())
    check_known(options, valid, "None of the methods has an option")
    fits: dict[str, Fit] = {}
    rows = []
    for method in methods:
        own = {name: x for name, x in options.items() if name in (*RUN_OPTIONS, *taken[method])}
        try:
            if any(each.interrupted for each in fits.values()):
                raise InputError("The comparison was interrupted.")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                fits[method] = fit(model, method, **own)
            rows.append(_row(fits[method], list(fits.values())))
        except Exception as error:  # one method's failure must not lose the others' results
            rows.append({"converged": False, "note": f"No fit. {reason(error)}"})
    table = pd.DataFrame(rows, pd.Index(methods, name="method"), ["converged", *_MEASURES, "note"])
    table[_MEASURES] = table[_MEASURES].astype(float)
    rates = table["ess_bulk_per_second"].where(table["converged"])
    yardstick = "nuts" if "nuts" in methods else table["ess_bulk_per_second"].first_valid_index()
    table["speed_ratio"] = rates / rates.get(yardstick, np.nan)
    return Comparison(table, fits)
