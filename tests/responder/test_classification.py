"""How the subsets' effects change the accuracy of the calls."""

import numpy as np
import pytest

import ppl_mix
from ppl_mix.responder.simulation import COVARIANCE
from tests.responder.support import simulate
from tests.support import (
    AT_AN_EDGE,
    MISFIT,
    auc,
    logit_model,
)


def subject_auc(counts, **options):
    result = ppl_mix.fit(logit_model(counts, level="subject", **options), "sem", seed=1)
    return auc(result.subjects()["prob"], counts.groupby("subject")["truth"].max())


@pytest.mark.proof
def test_correlated_subsets_classify_better_together():
    pair = COVARIANCE[np.ix_([0, 1], [0, 1])]
    counts = simulate(800, 5, beta=[-8.2, -8.8], tau=[0.8, 0.6], Sigma=pair, pi=0.7)
    assert subject_auc(counts) > subject_auc(counts[counts["subset"] == 1]) + 0.05


@pytest.mark.proof
@pytest.mark.warns(maybe=f"{AT_AN_EDGE}|{MISFIT}")
def test_a_shared_effect_harms_dissimilar_subsets():
    pair = COVARIANCE[np.ix_([0, 3], [0, 3])]
    counts = simulate(800, 6, beta=[-8.2, -8.6], tau=[0.8, 0.4], Sigma=pair, pi=0.7)
    assert subject_auc(counts, random="correlated") > subject_auc(counts, random="shared") + 0.05
