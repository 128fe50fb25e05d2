"""What a responder fit takes over from its model: the table, the options, and remarks on them."""

import dataclasses

import numpy as np
import pandas as pd

from ppl_mix.graphs.responder_spec import ResponderSpec
from ppl_mix.results.checks import dispersion_warnings
from ppl_mix.results.fit import Fit


def add_trial(result: Fit, spec: ResponderSpec) -> None:
    """Give the fit a probability for every pair in the table, and check it against the counts."""
    trial, options = spec.trial, dataclasses.asdict(spec.options)
    del options["chosen"]
    result.info["declaration"] = options | dict(
        zip(("baseline", "response"), trial.formulas, strict=True)
    )
    result.set_aside, result._counts = dict(trial.set_aside), trial.table

    summary = result._groups["latent_summary"]
    subsets = [*trial.subsets, *trial.set_aside]
    summary = summary.reindex(subset=subsets, fill_value={"prob": 0.0})
    measured = np.zeros((len(trial.subjects), len(subsets)), bool)
    places = (
        pd.Index(x).get_indexer(trial.table[k])
        for k, x in [("subject", trial.subjects), ("subset", subsets)]
    )
    measured[*places] = True
    result._groups["latent_summary"] = summary.assign(measured=(("subject", "subset"), measured))

    for condition, name in enumerate(["control", "stimulated"]):
        blind = measured[:, : len(trial.subsets)] & (trial.pooled(condition)[1] == 0)
        if blind.any():
            subject, subset = np.argwhere(blind)[0]
            result.warnings.append(
                f"{blind.sum()} pairs of subject and subset have no {name} cells, such as "
                f"{trial.subjects[subject]!r} in {trial.subsets[subset]!r}. Their probabilities "
                "lean on the other subjects and subsets."
            )
    if "latent" in result._groups:
        result.warnings += dispersion_warnings(result._trial())
