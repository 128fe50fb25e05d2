"""Calls at a nominal FDR of 5% on simulated trials, and on the real one, against Fisher's test.

python -m tests.benchmarks.accuracy [TRIALS] [DESIGN ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import ppl_mix
from tests.benchmarks.generators import GENERATORS
from tests.support import DATA, auc

DESIGNS = {
    "default": {},
    "no-hurdle": {"zero_inflated": False},
    "independent": {"random": "independent"},
    "no-coupling": {"coupling": "none"},
    "full-coupling": {"coupling": "full"},
    "no-overdispersion": {"overdispersion": False},
    "logit": {"effect": "logit", "overdispersion": False},
}
REAL_GROUPS = [("CD4", "eOD-GT8"), ("CD4", "LumSyn"), ("CD8", "LumSyn"), ("CD8", "eOD-GT8")]
SHORT = {"draws": 400, "tune": 250, "chains": 2, "cores": 1}


def fisher_calls(counts):
    wide = counts.pivot(
        index=["subject", "subset"], columns="stimulated", values=["count", "total"]
    )
    y, n = wide["count"], wide["total"]
    p = stats.hypergeom.sf(y[1] - 1, n[0] + n[1], y[0] + y[1], n[1])
    return pd.Series(stats.false_discovery_control(p.clip(0, 1)) <= 0.05, wide.index, name="fisher")


def calls_of(counts, declare, label, **settings):
    result = ppl_mix.fit(declare(counts), seed=1, progress=False, **settings)
    known = counts[["subject", "subset", label]].drop_duplicates()
    return result.responders().merge(known).join(fisher_calls(counts), on=["subject", "subset"])


def simulated(declare, trials):
    rows = []
    for number, (name, generate) in enumerate(GENERATORS.items()):
        for seed in range(trials // 3 + 1 if name in ("500 subjects", "30 subsets") else trials):
            try:
                calls = calls_of(generate(1000 * number + seed), declare, "truth", **SHORT)
            except ppl_mix.InputError:
                break
            true, ours, theirs = calls["truth"] == 1, calls["responder"], calls["fisher"]
            silent = ~true.groupby(calls["subset"]).transform("any")
            rows.append(
                {
                    "generator": name,
                    "FDR": 100 * (ours & ~true).sum() / max(ours.sum(), 1),
                    "Fisher FDR": 100 * (theirs & ~true).sum() / max(theirs.sum(), 1),
                    "true": (ours & true).sum(),
                    "Fisher true": (theirs & true).sum(),
                    "silent called": 100 * ours[silent].mean(),
                }
            )
    groups = pd.DataFrame(rows).groupby("generator", sort=False)
    table = groups.mean().assign(error=groups["FDR"].sem())
    table["gain"] = 100 * (table["true"] / table["Fisher true"].replace(0, np.nan) - 1)
    return table[["FDR", "error", "Fisher FDR", "gain", "silent called"]]


def real(declare, **settings):
    counts = ppl_mix.read_counts(DATA / "g001.csv").query("not subset.str.contains('_or_')")
    for group in REAL_GROUPS:
        calls = calls_of(
            counts.groupby(["parent", "antigen"]).get_group(group), declare, "vaccine", **settings
        )
        called, subjects = calls.groupby("vaccine")["responder"].sum(), calls.groupby("subject")
        area = auc(subjects["prob"].mean(), subjects["vaccine"].max())
        print(
            f"g001 {group}: AUC {area:.3f}, {called[1]} calls in vaccinees, {called[0]} in placebo"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    for design in sys.argv[2:] or ["default"]:

        def declare(counts, options=DESIGNS[design]):
            return ppl_mix.ResponderModel(counts, **options)

        table = simulated(declare, int(sys.argv[1]) if sys.argv[1:] else 40)
        print(f"\n{design}, in percent\n{table.round(1).to_string()}")
        print(f"mean gain in true calls over Fisher's test: {table['gain'].mean():.1f}")
        real(declare)
