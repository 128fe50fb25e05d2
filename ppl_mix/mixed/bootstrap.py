"""The parametric bootstrap: simulate new groups and outcomes from a fit, and fit each again."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.errors import FitWarning, InputError, check_count
from ppl_mix.inference.machine import one_thread
from ppl_mix.mixed.likelihood.estimates import maximum
from ppl_mix.mixed.prediction import simulate
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.mixed.stored import add_rows, coding_of, data_of
from ppl_mix.results.fit import Fit


def bootstrap(
    fit: Fit, statistic: Callable[[Any], Any] | None, replicates: int, seed: int | None
) -> pd.DataFrame:
    """Return a row of the statistic, or of the estimates, for each replicate."""
    if "posterior" in fit.datasets:
        raise InputError("The bootstrap is for a fit by 'ml' or 'reml'. A sampler has its draws.")
    if not (statistic is None or callable(statistic)):
        raise InputError("statistic must be a function that takes a fit.")
    check_count("seed", seed, 0)
    streams = np.random.default_rng(seed).spawn(check_count("replicates", replicates, 1) or 1)
    data, outcome, found = data_of(fit), coding_of(fit).outcome, {}
    if data.weighted and not outcome.normal:
        raise InputError(
            "These weights multiply the log-likelihood, so there is no model to simulate from. For "
            "the bootstrap, repeat the rows in place of weighting them."
        )
    method, values = "reml" if fit.method == "reml" else "ml", dict(fit.estimates)
    with one_thread(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        for number, rng in enumerate(streams):
            y = simulate(rng, data, outcome, values).astype(float)
            try:
                spec = MixedSpec(replace(data, observed=data.observed._replace(y=y)), outcome, None)
                again = maximum(spec, method, fit.info.get("points"), None)
            except InputError:
                continue
            if again.converged and statistic:
                again = type(fit)(**vars(again))
                again.info["coding"] = fit.info["coding"]
                add_rows(again, spec)
                found[number] = pd.Series(statistic(again))
            elif again.converged:
                found[number] = again.tables["summary"]["estimate"]
    if failed := len(streams) - len(found):
        message = f"{failed} of {len(streams)} replicates could not be fitted. Their rows are NaN."
        warnings.warn(message, FitWarning, stacklevel=3)
    table = pd.DataFrame(list(found.values()), list(found))
    return table.reindex(pd.RangeIndex(len(streams), name="replicate"))
