"""Decide whether a structure's labels should be summed out in turn, and which of them."""

from typing import TYPE_CHECKING

import numpy as np

from ppl_mix.steps.tape.dependence import depending_on
from ppl_mix.steps.tape.elimination import Elimination

if TYPE_CHECKING:
    from ppl_mix.steps.groups.structure import Structure

# The most steps and cells that an elimination may record, for few patterns and for many.
_RECORDING = (2000, 3e6), (100_000, 3e7)
_SUMMED_EFFECTS, _FEW_PATTERNS = 4, 16  # of a group: the most for an elimination, and too few
_DRAWING = 100  # evaluations for each label, which its draws take to be worth one exact sum
_RECORDED_STEP = 100.0  # the work of an evaluation that makes one more step worth recording
_SHARED_CELL = 6.0  # its time, over that of a step in one lane


def _cost_with_labels(whole: "Structure") -> float:
    passes = whole.patterns.mean() if whole.summable else _DRAWING * whole.layout.labels.shape[1]
    return passes * whole.layout.group_cost


def kept_classes(whole: "Structure") -> list[str]:
    """Name the labels of whole groups, if the groups have effects and labels for rows too."""
    recorded, labels = whole.recorded, whole.layout.labels
    names = [name for name in whole.latent if recorded.variables[name].discrete]
    single = [x for x in names if (np.isin(labels, recorded.inputs([x])).sum(axis=1) == 1).all()]
    return single if whole.effects.any() and len(single) < len(names) else []


def _may_have_many_modes(whole: "Structure", elimination: Elimination) -> bool:
    """Tell whether the effects need a normal for each pattern, which an elimination ends.

    Without the labels, their density may have a narrow mode for each class or state. We can find
    two: those of binary labels that are independent, or form a chain beside one effect.
    """
    recorded, layout = whole.recorded, whole.layout
    by_effects, by_labels = (
        depending_on(recorded.tape, x[x >= 0]) for x in (layout.effects, layout.labels)
    )
    discrete = [name for name, each in recorded.variables.items() if each.discrete]
    others = recorded.densities([x for x in recorded.named if x not in discrete])
    if not (by_effects & by_labels)[others].any():
        return False  # effects that only shape the labels' prior have no narrow modes
    links = elimination.most_links
    simple = links == 0 or (links <= 2 and whole.effects.max() == 1)
    return whole.summable or not simple or elimination.most_values > 2


def _set_any_bounds(whole: "Structure", labels: np.ndarray) -> bool:
    """Tell whether some continuous variable has no value without these labels."""
    by_labels, variables = depending_on(whole.recorded.tape, labels), whole.recorded.variables
    return any(by_labels[x.values].any() for x in variables.values() if not x.discrete)


def plan_elimination(whole: "Structure") -> Elimination | None:
    """Plan to sum out all labels but the kept classes, if that is safe and may pay."""
    layout, effects = whole.layout, whole.effects.max(initial=0)
    if not layout.labels.size or whole.is_count.any():
        return None
    many = not whole.summable or whole.patterns.mean() > _FEW_PATTERNS
    if effects and not (many and effects <= _SUMMED_EFFECTS and whole.effects.all()):
        return None
    most_steps, most_cells = _RECORDING[int(many)]
    most_steps = max(most_steps, int(_cost_with_labels(whole) / _RECORDED_STEP))
    kept = whole.recorded.inputs(kept_classes(whole))
    summed = np.setdiff1d(layout.labels[layout.labels >= 0], kept)
    if len(layout.program.groups.steps) > most_steps or _set_any_bounds(whole, summed):
        return None
    elimination = Elimination(whole.recorded.tape, layout, whole.low, whole.high, kept)
    if elimination.most_cells > min(most_cells, 2.0 * _cost_with_labels(whole)):
        return None
    return None if effects and _may_have_many_modes(whole, elimination) else elimination


def pays(whole: "Structure", marginal: "Structure") -> bool:
    """Tell whether a structure is cheaper without its labels, and still has the same groups."""
    shared = marginal.layout.stage.steps - whole.layout.stage.steps
    cost = _SHARED_CELL * shared + marginal.patterns.max(initial=0) * marginal.layout.group_cost
    intact = marginal.groups == (whole.groups if whole.effects.any() else 0)
    return bool(cost < _cost_with_labels(whole) and intact and marginal.summable)
