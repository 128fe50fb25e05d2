"""Judge an endpoint by its own stimulated counts and the sample's controls, and by nothing else.

In a fit, a block's subsets inform one another, and a sample's wells all inform its background. But
the vaccine changes those other counts, so a call that leans on them errs differently in each arm.
Here the fit gives only the noise and the sizes of responses, which are the same for everyone. The
endpoint's rate is learned from its own likelihood ratios, and serves all arms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppl_mix.assay.prevalence import posterior_chances, prior_chances
from ppl_mix.results.fit import Fit
from ppl_mix.trial import equations, saved
from ppl_mix.trial.integral import Integrator, class_weights
from ppl_mix.trial.structure import Structure
from ppl_mix.trial_table.coding import CodedTrial

_DRAWS = 40  # of the parameters, over which the laws of the sizes are averaged
_LARGEST_LOG_RATIO = np.log(1e12)
_DIGITS = 9  # so that samples which are added later cannot change the others' last digits


class Judgement(NamedTuple):
    """What an endpoint's counts say, as [whole sample, antigen]."""

    log_ratio: np.ndarray  # of the likelihood with a response in some member to that without
    inside: np.ndarray  # [..., member]: the probability that this one responds, if some does
    above: np.ndarray  # whether the likeliest member is above its control, or any likelier than not
    teaching: np.ndarray  # whether it is tested, undeclared and one of the fit's own samples
    nets: np.ndarray  # [..., draw]: the share of the cells that the members add, if some responds


def is_above(inside: np.ndarray, members_above: np.ndarray) -> np.ndarray:
    """Mark where the likeliest member is above its control, or any that is likelier than not."""
    leading = inside >= inside.max(axis=1, keepdims=True).clip(max=0.5)
    return np.asarray((leading & members_above).any(axis=1))


class OwnCounts:
    """The endpoints of one fit."""

    def __init__(self, fit: Fit, structure: Structure) -> None:
        self.coded: CodedTrial = structure.coded
        held, draws = saved.held_of(fit), saved.draws_of(fit)
        self._integrate = Integrator(self.coded.with_wild_controls, held)
        chosen = np.linspace(0, len(draws["pi"]) - 1, _DRAWS).astype(int)
        knowns = ({name: x[k] for name, x in draws.items()} for k in chosen)
        chances = (equations.class_chances(np, structure, held, known) for known in knowns)
        self._weights = np.mean([class_weights(*each) for each in chances], axis=0)
        self._slopes = draws["background_slope"].mean(axis=0)
        later = np.broadcast_to(
            fit.datasets["latent_summary"].get("later", False), len(self.coded.whole)
        )
        self._may_teach = ~self.coded.declared.T & ~later[:, None, None].astype(bool)
        self._controlled = self.coded.with_wild_controls.pooled("total")[:, -1].T > 0
        self._known: dict[tuple[int, ...], Judgement] = {}

    def sizes(self, antigen: int) -> tuple[np.ndarray, float]:
        """Return the law of the responses' sizes under an antigen, as the integrator takes it."""
        return self._weights[antigen], self._slopes[antigen]

    def _under(self, antigen: int, members: list[int], draws: int) -> Judgement:
        """Judge all samples under one antigen, each in the batch that has it."""
        owner, size = self.coded.owner[:, antigen], len(self.coded.owner)
        measured = self._integrate.measured[owner, antigen][:, members]
        log_ratio, inside = np.zeros(size), np.zeros(measured.shape)
        nets = np.zeros((size, draws), np.float32)
        # A member that a sample lacks cannot be the one that responds.
        for rows, present in self._integrate.alike(antigen, members, owner):
            found = self._integrate(
                owner[rows], antigen, present, *self.sizes(antigen), draws=draws
            )
            log_ratio[rows], nets[rows] = found.responding - found.null, found.nets
            inside[np.ix_(rows, np.isin(members, present))] = found.inside
        tested = measured & self._controlled[owner][:, members]
        above = is_above(inside, tested & ~self._integrate.is_low[owner, antigen][:, members])
        teaching = self._may_teach[owner, self.coded.parent[members[0]], antigen]
        log_ratio = log_ratio.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO).round(_DIGITS)
        return Judgement(log_ratio, inside, above, teaching & tested.any(axis=1), nets)

    def judge(self, members: Sequence[int], draws: int = 0) -> Judgement:
        """Integrate the likelihood of the endpoint that has these fitted features of one parent."""
        if not draws and tuple(members) in self._known:
            return self._known[tuple(members)]
        parts = [self._under(k, list(members), draws) for k in range(self.coded.shape[1])]
        found = Judgement._make(np.stack(x, axis=1) for x in zip(*parts, strict=True))
        self._known[tuple(members)] = found._replace(nets=found.nets[..., :0].copy())
        return found

    def priors(
        self, log_ratio: np.ndarray, teaching: np.ndarray, by_visit: bool = True
    ) -> np.ndarray:
        """Learn a rate for each antigen, and unless told otherwise for each visit."""
        visit = self.coded.visit[self.coded.leading] * by_visit
        pairs = zip(log_ratio.T, teaching.T, strict=True)
        chances = [prior_chances(ratios, visit, own) for ratios, own in pairs]
        return np.column_stack(chances).round(_DIGITS)

    def probabilities(self, found: Judgement, by_visit: bool = True) -> np.ndarray:
        """Return the probability that some member responds. It is 0 where none was measured."""
        prior = self.priors(found.log_ratio, found.teaching, by_visit)
        return posterior_chances(found.log_ratio, prior) * found.inside.any(axis=-1)
