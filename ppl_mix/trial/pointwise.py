"""A trial's log-likelihood at each draw, for ArviZ.

Its unit is the block: a sample's stimulated counts of one antigen and parent, given the sample's
controls. All of the sample's unknowns are integrated out, as for the calls of a study.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.errors import InputError
from ppl_mix.results import for_arviz
from ppl_mix.results.for_arviz import Groups
from ppl_mix.trial import equations, saved
from ppl_mix.trial.integral import Integrator, class_weights
from ppl_mix.trial.structure import Structure

_FEWEST_DRAWS, _MOST_COUNTS = 100, 10**6  # the second is that of all draws together


class _Blocks:
    """The blocks that have stimulated cells, in sets that have the same antigen and subsets."""

    def __init__(self, structure: Structure, held: Any) -> None:
        self._structure, self._held, coded = structure, held, structure.coded
        self._integrate = Integrator(coded, held)
        # The calls take a low count for no evidence of a response, but a density has no such cap.
        self._integrate.is_low[:] = False
        self._sets = []
        for antigen, parent in np.ndindex(coded.shape[1], coded.parents):
            for samples, members in self._integrate.alike(antigen, coded.parent == parent):
                self._sets.append((samples, antigen, parent, members))
        places = [np.broadcast_arrays(*each[:3]) for each in self._sets]
        self.sample, self.antigen, self.parent = np.hstack(places)

    def log_likelihood(self, known: equations.Known) -> np.ndarray:
        """Evaluate each block at one draw of the parameters."""
        structure, held, found = self._structure, self._held, []
        chances = equations.block_chances(np, structure, held, known)
        weights = class_weights(*equations.class_chances(np, structure, held, known))
        for samples, antigen, parent, members in self._sets:
            slope = known["background_slope"][antigen]
            own = self._integrate(samples, antigen, members, weights[antigen], slope)
            some = chances[samples, antigen, parent] * self._integrate.some(
                weights[antigen], members
            )
            found.append(np.logaddexp(np.log1p(-some) + own.null, np.log(some) + own.responding))
        return np.concatenate(found)

    def labels(self, by: str | None) -> np.ndarray:
        """Name each block, or the subject or the sample that it is of."""
        coded = self._structure.coded
        roles = ["subject"] if by == "subject" else ["subject", "visit"]
        names = [np.array(coded.names("sample", roles))[self.sample]]
        if by is None:
            for role in (x for x in ("antigen", "parent") if x in coded.columns):
                names.append(np.array(coded.names(role, [role]))[getattr(self, role)])
        return np.array([" / ".join(each) for each in zip(*names, strict=True)])


def _thinned(data: xr.Dataset, rows: int) -> xr.Dataset:
    wanted = max(_MOST_COUNTS // rows, _FEWEST_DRAWS)
    every = max(data.sizes["chain"] * data.sizes["draw"] // wanted, 1)
    return data.isel(draw=slice(None, None, every))


def pointwise(fit: Any, by: Any, rng: np.random.Generator) -> Groups:
    """Return the draws with their replicates, and the log-likelihood of each block or group."""
    for_arviz.check_by(by, ["subject", "sample"])
    if fit.info["declaration"]["model_version"] != saved.MODEL_VERSION:
        raise InputError(
            "This fit is of an earlier release's model, whose likelihood is no longer computed. "
            "Fit its counts again, or use fit.idata and fit.posterior_predictive()."
        )
    groups = for_arviz.groups_of(fit.posterior_predictive(seed=int(rng.integers(2**31))))
    structure = saved.structure_of(fit)
    for name in ("posterior", "posterior_predictive"):
        groups[name] = _thinned(groups[name], len(structure.coded.fitted))
    draws, blocks = groups["posterior"], _Blocks(structure, saved.held_of(fit))
    flat = {str(name): np.concatenate(x.to_numpy()) for name, x in draws.items()}
    knowns = (dict(zip(flat, x, strict=True)) for x in zip(*flat.values(), strict=True))
    logs = np.transpose([blocks.log_likelihood(known) for known in knowns])
    order = np.lexsort((blocks.parent, blocks.antigen, blocks.sample))
    unit, names = pd.factorize(blocks.labels(by)[order])
    sums = np.zeros((len(names), logs.shape[1]))
    np.add.at(sums, unit, logs[order])
    labels = {by or "block": np.array(names, str)}
    return groups | {"log_likelihood": for_arviz.by_draw("count", sums.T, draws, **labels)}
