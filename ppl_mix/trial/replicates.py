"""Replicate a trial's own samples: new counts, from the same backgrounds and responses.

New responses would not do. The prior of their sizes reaches 40% of the cells, which is there to
make every large rise a response, and not to describe a trial.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl_mix.assay.misfit import check_wells
from ppl_mix.errors import InputError
from ppl_mix.results import for_arviz
from ppl_mix.results.checking.findings import Checked
from ppl_mix.results.fit import Fit
from ppl_mix.results.for_arviz import Groups
from ppl_mix.trial import drawing, equations, joint_draws, saved
from ppl_mix.trial.noise.held import control_backgrounds
from ppl_mix.trial.structure import Structure


class Wells:
    """The fitted rows of a trial, with each sample's background as its controls show it."""

    def __init__(self, fit: Fit, structure: Structure) -> None:
        if "held" not in fit.datasets or "joint_draws" not in fit.datasets:
            raise InputError(
                "This fit lacks the draws that replicates need, because it was made by an early "
                "release or was cut short. Fit its counts again."
            )
        self.structure, self.held = structure, saved.held_of(fit)
        noise = {name: getattr(self.held, name) for name in ("beta", "psi", "loadings", "sigma")}
        self.background, variance = control_backgrounds(structure, noise)
        self.doubt, self._levels = np.sqrt(variance), joint_draws.levels_of(fit)
        own = fit.datasets["latent_summary"]["well_effect"].transpose("slot", "specimen").to_numpy()
        # The controls' effect is already in the background that they show.
        controls = slice(structure.coded.slots[-2], None)
        present = structure.wells[controls]
        own = own - (own[controls] * present).sum(axis=0) / present.sum(axis=0).clip(1)
        self._effects, rows = own[structure.wells], structure.coded.fitted
        self._sample, self._antigen, self._slot, self._feature, self._cells = (
            rows[name].to_numpy() for name in ("sample", "antigen", "slot", "feature", "total")
        )

    def counts(self, rng: np.random.Generator, responding: bool) -> np.ndarray:
        """Draw the counts with the wells' own effects and responses, or in new wells without."""
        held, feature = self.held, self._feature
        known = drawing.draw_continuous(rng, self.structure, held)
        known["u"] = rng.normal(self.background, self.doubt)
        known["w"] = self._effects if responding else known["w"]
        rates = equations.graph_null_rates(np, self.structure, held, known)
        rate = rates[self._sample, self._slot, feature]
        if responding:
            levels = self._levels[rng.integers(len(self._levels))]
            added = joint_draws.PERCENT[levels[self._sample, self._antigen, feature]] / 100.0
            rate = rate + added * (self._antigen >= 0)
        shape = held.shape[self._antigen, feature, 0]
        return np.minimum(drawing.negative_binomial(rng, self._cells * rate, shape), self._cells)

    def at_a_draw(self, rng: np.random.Generator, parameters: Mapping[str, Any]) -> np.ndarray:
        """Draw them with the responses. Given those, the `parameters` add nothing."""
        return self.counts(rng, True)


def check(fit: Fit, rng: np.random.Generator) -> Checked:
    """Check a trial's fit by subset, plate and batch."""
    wells = Wells(fit, structure := saved.structure_of(fit))
    coded, rows = structure.coded, structure.coded.fitted
    rows = rows.assign(
        visit=coded.visit[rows["sample"]],
        subset=np.array(coded.feature_names)[rows["feature"]],
        total=rows["total"] * ~coded.censored[rows.index],
    )
    return check_wells(rng, coded.table, rows, lambda own: wells.counts(rng, own), coded.batch)


def priors(model: Any, groups: Groups, rng: np.random.Generator) -> Groups:
    """Return draws of the prior, replicates from them, and the posterior draws' log priors."""
    logs = for_arviz.root_log_priors(model.graph, groups["posterior"])
    found = for_arviz.graph_priors(model.graph, groups, rng)
    return found | for_arviz.log_prior_group(logs, groups["posterior"])
