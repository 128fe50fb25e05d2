"""The stopping rule of Monte Carlo EM."""

from types import SimpleNamespace

import numpy as np

from ppl_mix.inference.maximising import _Path


def test_the_rounding_of_a_held_parameter_does_not_keep_em_going():
    problem = SimpleNamespace(
        lower=-np.inf,
        upper=np.inf,
        estimated=np.array([True, False]),
        on_edge=lambda _: (np.zeros(2, bool), []),
        undetermined=lambda _: np.zeros(2, bool),
    )
    path = _Path()
    for size in range(100, 140):
        path.iterates.append(np.array([1.0, np.log(0.5)]))
        path.sizes.append(size)
        path.steps.append(np.zeros(2))
        path.errors.append(np.array([1.0, 0.0]))
        assert size < 130 or path.unrest(problem).max() < 1e-9
