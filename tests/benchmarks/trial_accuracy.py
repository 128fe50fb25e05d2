"""TrialModel's calls at a nominal FDR of 5%, on real trials and on simulated ones.

python -m tests.benchmarks.trial_accuracy [PART ...] [--trials N] [--before COMMIT]

The parts are real, simulated, endpoints, blanks and calibration. The simulated trials get one short
chain, unless --default-length is given, which takes over ten times as long. With --before, an
earlier commit fits them too.
"""

import argparse
import warnings

import loky
import pandas as pd

import ppl_mix
from tests.benchmarks.generators import GENERATORS, WHOLE_TRIALS

EVERY = GENERATORS | WHOLE_TRIALS
LARGEST = ("500 subjects", "30 subsets")
QUICK = {"draws": 300, "tune": 150, "chains": 1}
PLACES = ["subject", "visit", "antigen", "parent", "subset"]
FIRST_SEED = 50_000
PARTS = ["real", "simulated", "endpoints", "blanks", "calibration"]


def judged(counts, settings):
    """Count the true and false calls by subset and by sample, with only the public interface."""
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    declared = "declared" if "declared" in counts and counts["declared"].any() else None
    model = ppl_mix.TrialModel(counts, known_negative=declared)
    result, found = ppl_mix.fit(model, seed=1, cores=1, progress=False, **settings), {}
    for level, by in {"subset": None, "sample": ["antigen", "parent"]}.items():
        called = result.responders(by=by).query("responder and not known_negative")
        keys = [name for name in PLACES if name in called]
        truth = counts[counts["stimulated"] == 1].groupby(keys)["truth"].max()
        true = called.join(truth, on=keys)["truth"]
        found[f"FDR by {level}"] = 100 * (true == 0).sum() / max(len(true), 1)
        found[f"true by {level}"] = true.sum()
    return found


def judged_in(checkout, tables, settings):
    """Judge all tables in processes that import ppl_mix from a checkout."""
    choose = f"import sys; sys.path.insert(0, {str(checkout)!r}); import ppl_mix"
    with loky.ProcessPoolExecutor(initializer=exec, initargs=(choose, {})) as pool:
        found = pool.map(judged, tables.values(), [settings] * len(tables))
        return pd.DataFrame(found, pd.MultiIndex.from_tuples(tables)).groupby(level=0, sort=False)


def simulated(trials, before, settings):
    from tests.benchmarks.waiting import ROOT, earlier

    tables = {
        (name, seed): generator(FIRST_SEED + 1000 * number + seed)
        for number, (name, generator) in enumerate(EVERY.items())
        for seed in range(max(trials // (4 if name in LARGEST else 1), 1))
    }
    now = judged_in(ROOT, tables, settings)
    then = judged_in(earlier(before), tables, settings) if before else None
    table = {}
    for level in ("subset", "sample"):
        rate, true = f"FDR by {level}", f"true by {level}"
        table |= {rate: now[rate].mean(), f"error, {level}": now[rate].sem()}
        table[true] = now[true].mean()
        if then is not None:
            table[f"before, {level}"] = then[rate].mean()
            table[f"{true}, % of before"] = 100 * now[true].sum() / then[true].sum()
    print(pd.DataFrame(table).round(1).to_string(), flush=True)


if __name__ == "__main__":
    from tests.benchmarks import real_trials, trial_calibration, trial_comparisons

    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--trials", type=int, default=50, help="of each generator")
    parser.add_argument("--before")
    parser.add_argument("--default-length", action="store_true")
    parser.add_argument("--skip", action="append", default=[], help="a real trial's name")
    given = parser.parse_args()
    if "real" in given.parts:
        real_trials.main(given.skip)
    if "simulated" in given.parts:
        simulated(given.trials, given.before, {} if given.default_length else QUICK)
    if "endpoints" in given.parts:
        trial_comparisons.endpoints(4 * given.trials)
    if "blanks" in given.parts:
        trial_comparisons.blanks()
    if "calibration" in given.parts:
        trial_calibration.main()
