"""TrialModel on the real trials, with default options and at the default length, on two seeds."""

import functools
import time
import warnings

import loky
import pandas as pd

import ppl_mix
from ppl_mix.trial import calls, uncalled
from ppl_mix.trial.saved import coding_of
from tests.support import DATA

BLOCK = ["antigen", "parent"]
PLACES = ["subject", "visit", *BLOCK, "subset"]
SEEDS = 1, 2
STRONG = "antigen == 'LumSyn' or (antigen == 'eOD-GT8' and parent == 'CD4')"


def read(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ppl_mix.read_counts(DATA / name)


def g001_pools():
    export = read("g001_lab_export.csv")
    return export.query("parent == 'CD3+/CD4+' and antigen in ['eOD-GT8-1', 'eOD-GT8-2']")


def without_unions(counts):
    return counts[~counts["subset"].str.contains("_or_")]


def malaria(group):
    return pd.read_csv(DATA / "malaria.csv.gz").query("control_group == @group")


def h56_slice():
    """CD4 under two antigens at four visits, with IL17 summed out."""
    rows = pd.read_csv(DATA / "h56.csv.gz").query(
        "parent == 'CD4' and antigen in ['Ag85B', 'ESAT6', 'UNS'] and visit in [0, 14, 70, 292]"
    )
    rows = rows.assign(subset=rows["subset"].str[:-5]).query("subset != 'IFNg-TNFa-IL2-'")
    sums = rows.groupby([*PLACES, "arm", "infected"], as_index=False)
    return ppl_mix.read_counts(sums.agg({"count": "sum", "total": "first"}))


# Each trial's table, and the rule for those of its rows that cannot respond.
PLACEBO = "treat.str.contains('lacebo|ucrose')"
TRIALS = {
    "G001": (lambda: read("g001.csv"), "vaccine == 0"),
    "G001, single gates": (lambda: without_unions(read("g001.csv")), None),
    "G001 as exported": (lambda: read("g001_lab_export.csv"), PLACEBO),
    "G001, two pools": (g001_pools, PLACEBO),
    "RV144": (lambda: read("rv144.csv"), "vaccine == 0"),
    "RV144, CD4": (lambda: read("rv144.csv").query("parent == 'CD4'"), None),
    "VISC": (lambda: read("visc.csv"), "visit == 0"),
    "VISC, single gates": (lambda: without_unions(read("visc.csv")), None),
    "TASA": (lambda: read("tasa.csv"), "arm == 'Healthy QFT-'"),
    "malaria, RBC": (lambda: malaria("RBC"), None),
    "malaria, SPZ": (lambda: malaria("SPZ"), None),
    "H56 slice": (h56_slice, "visit == 0 and infected == 0"),
    "BCG": (lambda: read("bcg_revax.csv.gz"), None),
    "H56": (lambda: read("h56.csv.gz"), "infected == 0 and (visit == 0 or arm == 'placebo')"),
}
HALVES = [f"visit == 0 and subject.str[1:].astype('int') % 2 == {half}" for half in (0, 1)]


def labelled(result, by):
    """The calls that were tested, beside the table's other columns."""
    coded, summary = coding_of(result), result.datasets["latent_summary"]
    table = result.responders(by=by)[calls.call(coded, summary, 0.05, by)["tested"]]
    counts = result.counts.query("stimulated == 1").rename(columns={"visit_day": "visit"})
    keys = [name for name in PLACES if name in table]
    return table.merge(counts.drop_duplicates(keys), on=keys)


def fitted(name, negatives, seed):
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    counts, begun = TRIALS[name][0](), time.process_time()
    if negatives:
        counts = counts.assign(declared=counts.eval(negatives))
    model = ppl_mix.TrialModel(counts, known_negative="declared" if negatives else None)
    result = ppl_mix.fit(model, seed=seed, cores=1, progress=False)
    seconds, coded = time.process_time() - begun, coding_of(result)
    blocks = calls.call(coded, result.datasets["latent_summary"], 0.05, BLOCK)
    plain = uncalled.plainly_positive(coded).merge(blocks, on=["sample", *BLOCK])["responder"]
    facts = {name: result.info[name] for name in ("r_hat", "ess_bulk", "probability_mcse")}
    facts |= {"converged": result.converged, "seconds": seconds}
    facts |= {"plain": len(plain), "plain called": plain.sum()}
    return facts, labelled(result, None), labelled(result, BLOCK)


def agreement(first, second):
    either = first["responder"] | second["responder"]
    return 100.0 * (first["responder"] & second["responder"]).sum() / max(either.sum(), 1)


def convergence(name, negatives, found):
    facts = pd.DataFrame([each[0] for each in found])
    return {
        "trial": name,
        "negatives": bool(negatives),
        "converged": facts["converged"].all(),
        "R-hat": round(facts["r_hat"].max(), 3),
        "ESS": round(facts["ess_bulk"].min()),
        "error": round(facts["probability_mcse"].max(), 4),
        "CPU s": round(facts["seconds"].mean()),
        "agree, subsets": round(agreement(found[0][1], found[1][1]), 1),
        "agree, samples": round(agreement(found[0][2], found[1][2]), 1),
        "plain called": f"{facts['plain called'].min()} of {facts['plain'].max()}",
    }


def tally(rows, right):
    called, right = rows["responder"], rows.eval(right)
    return f"{called[right].sum()} of {right.sum()} / {called[~right].sum()} of {(~right).sum()}"


def checks(result):
    """Yield each check's name, rows, and the rule for those rows that may respond."""
    yield "G001's two pools, samples", result("G001, two pools", None)[2], f"not {PLACEBO}"
    for name in ("G001", "G001, single gates"):
        rows = without_unions(result(name, None)[1]).query(STRONG)
        yield f"{name}, subsets of three groups", rows, "vaccine == 1"
    rows = result("H56 slice", TRIALS["H56 slice"][1])[2].query(
        "antigen == 'Ag85B' and infected == 0"
    )
    rows = rows.query("visit == 0 or (visit == 70 and arm != 'placebo')")
    yield "H56 slice, Ag85B, day 70 / day 0", rows, "visit == 70"
    halves = [result("VISC, single gates", half)[1] for half in HALVES]
    others = [x[x["subject"].str[1:].astype(int) % 2 != k] for k, x in enumerate(halves)]
    yield "VISC by halves, subsets", pd.concat(others), "visit > 0"
    yield "RV144, CD4, subsets", result("RV144, CD4", None)[1], "vaccine == 1"


def main(skipped=()):
    cases = [(x, rule) for x, (_, own) in TRIALS.items() for rule in dict.fromkeys([None, own])]
    cases = [case for case in cases if case[0] not in skipped]
    cases += [("VISC, single gates", half) for half in HALVES]
    with loky.ProcessPoolExecutor() as pool:
        cases = cases[::-1]  # the longest first
        jobs = {(*case, seed): pool.submit(fitted, *case, seed) for case in cases for seed in SEEDS}
        rows = []
        for case in cases:
            rows.append(convergence(*case, [jobs[*case, seed].result() for seed in SEEDS]))
            print(*rows[-1].values(), flush=True)
    print(pd.DataFrame(rows).to_string(index=False))

    def result(name, negatives, seed):
        return jobs[name, negatives, seed].result()

    for seed in SEEDS:
        for label, rows, right in checks(functools.partial(result, seed=seed)):
            print(f"{label}, seed {seed}: {tally(rows, right)}")
