"""TrialModel's calls at a nominal FDR of 5%, beside one ResponderModel an antigen and parent.

python -m tests.benchmarks.trial_accuracy [simulated [TRIALS]] [real]
"""

import sys
import warnings

import loky
import numpy as np
import pandas as pd

import ppl_mix
from ppl_mix.assay.calls import q_values
from tests.benchmarks.generators import GENERATORS, WHOLE_TRIALS
from tests.support import DATA

EVERY = GENERATORS | WHOLE_TRIALS
LARGEST = ("500 subjects", "30 subsets")
QUICK = {"draws": 300, "tune": 200, "chains": 1}
PLACES = ["subject", "visit", "antigen", "parent", "subset"]


def with_columns(calls, counts):
    keys = [name for name in PLACES if name in calls]
    return calls.merge(counts[counts["stimulated"] == 1].drop_duplicates(keys), on=keys)


def ours(counts, settings=QUICK, **options):
    result = ppl_mix.fit(ppl_mix.TrialModel(counts, **options), seed=1, progress=False, **settings)
    return with_columns(result.responders().query("~known_negative"), counts), result


def one_at_a_time(counts):
    """ResponderModel's calls under TrialModel's rule: likelier than not, and above the control."""
    counts = counts.assign(**{name: 0 for name in PLACES if name not in counts})
    counts["sample"] = counts.groupby(["subject", "visit"]).ngroup()
    control, parts = counts[counts["stimulated"] == 0], []
    for (_, parent), rows in counts[counts["stimulated"] == 1].groupby(["antigen", "parent"]):
        both = pd.concat(
            [rows, control[(control["parent"] == parent) & control["sample"].isin(rows["sample"])]]
        )
        table = both[["sample", "subset", "stimulated", "count", "total"]].rename(
            columns={"sample": "subject"}
        )
        result = ppl_mix.fit(ppl_mix.ResponderModel(table), seed=1, progress=False, **QUICK)
        found = result.responders().assign(above=result.net_responses()["observed"] > 0)
        parts.append(
            rows.merge(found.rename(columns={"subject": "sample"}), on=["sample", "subset"])
        )
    calls = pd.concat(parts)
    calls = calls[~calls["declared"]] if "declared" in calls else calls
    strict = calls[calls["above"]]
    return calls, strict.assign(
        responder=(q_values(strict["prob"].to_numpy()) <= 0.05) & (strict["prob"] >= 0.5)
    )


def tally(calls):
    true = calls.loc[calls["responder"], "truth"]
    return 100 * (true == 0).sum() / max(len(true), 1), true.sum()


def one_trial(name, seed):
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    counts = EVERY[name](seed)
    declared = "declared" if "declared" in counts and counts["declared"].any() else None
    plain, strict = one_at_a_time(counts)
    return name, *tally(ours(counts, known_negative=declared)[0]), tally(plain)[0], tally(strict)[1]


def simulated(trials):
    jobs = [
        (name, 50_000 + 1000 * number + seed)
        for number, name in enumerate(EVERY)
        for seed in range(
            max(trials // (4 if name in LARGEST else 2 if name in WHOLE_TRIALS else 1), 1)
        )
    ]
    with loky.ProcessPoolExecutor() as pool:
        rows = list(pool.map(one_trial, *zip(*jobs, strict=True)))
    columns = ["generator", "FDR", "true", "their FDR", "their true"]
    groups = pd.DataFrame(rows, columns=columns).groupby("generator", sort=False)
    table = groups.mean().assign(error=groups["FDR"].sem())
    table["true, % of theirs"] = 100 * table["true"] / table["their true"].replace(0, np.nan)
    print(table[["FDR", "error", "their FDR", "true, % of theirs"]].round(1).to_string())


def show(label, calls, result, right):
    called, table = calls["responder"], result.summary()
    print(
        f"{label}: {(called & right).sum()} / {(called & ~right).sum()}; "
        f"{result.info['run_seconds']:.0f} s, converged {result.converged}, smallest ESS "
        f"{table['ess_bulk'].min():.0f} ({table['ess_bulk'].idxmin()})",
        *result.warnings,
        sep="\n  ",
        flush=True,
    )


def sim_whole_trial(settings):
    counts = ppl_mix.read_counts(DATA / "sim_whole_trial.csv.gz")
    for declared in ({"visit": "day0"}, None):
        calls, result = ours(counts, settings, known_negative=declared)
        later = calls[calls["visit"] == "day28"]
        show(
            f"simulated file, declared {declared}, true / false", later, result, later["truth"] == 1
        )


def rv144(settings):
    counts = ppl_mix.read_counts(DATA / "rv144.csv").query("parent == 'CD4'")
    for label, rows in [("CD4", counts), ("CD154 alone", counts.query("subset == 'CD154'"))]:
        calls, result = ours(rows, settings)
        show(f"RV144 {label}, vaccinees / placebo", calls, result, calls["vaccine"] == 1)


def g001(settings):
    counts = ppl_mix.read_counts(DATA / "g001.csv").query("not subset.str.contains('_or_')")
    calls, result = ours(counts, settings)
    calls = calls.query("antigen == 'LumSyn' or (antigen == 'eOD-GT8' and parent == 'CD4')")
    show("G001, vaccinees / placebo", calls, result, calls["vaccine"] == 1)


def h56(settings, halves=(None, 1, 0)):
    counts = ppl_mix.read_counts(DATA / "h56.csv.gz")
    counts["half"] = counts["subject"].str[1:].astype(int) % 2
    counts["unexposed"] = counts.eval("infected == 0 and (visit == 0 or arm == 'placebo')")
    for half in halves:
        declared = None if half is None else {"unexposed": True, "half": half}
        calls, result = ours(counts, settings, known_negative=declared)
        calls = calls[calls["antigen"].isin(["ESAT6", "Rv2660"]) & (calls["half"] != half)]
        show(f"H56, half {half} declared, exposed / unexposed", calls, result, ~calls["unexposed"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    parts = sys.argv[1:] or ["simulated", "real"]
    if "simulated" in parts:
        simulated(next((int(each) for each in parts if each.isdigit()), 40))
    for check in (sim_whole_trial, rv144, g001, h56) if "real" in parts else ():
        check({"draws": 400 if check is h56 else 1000, "tune": 400, "chains": 2})
