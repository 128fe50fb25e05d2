"""The study report: the errors of its joint calls on simulated trials, and its time on H56.

python -m tests.benchmarks.study [accuracy] [time] [--trials N] [--fit H56.nc]
"""

import argparse
import tempfile
import time
import warnings
from dataclasses import dataclass

import loky
import numpy as np
import pandas as pd
from scipy import stats

import ppl_mix
from tests.support import DATA

SUBSETS = ["IFNg+IL2+", "IFNg+IL2-", "IFNg-IL2+"]
UNION, GROUP = "IFNg", "A or B"
ENDPOINTS = {**{name: name for name in SUBSETS}, UNION: "IFNg"}
KEYS = ["subject", "visit", "antigen", "endpoint"]


@dataclass(frozen=True)
class Booster:
    """A trial in which most subjects respond before vaccination, and keep that response."""

    subjects: int = 60
    before: float = 0.8  # the share that responds at baseline
    boosted: float = 0.5  # the share whose response the vaccine changes
    rise: float = 4.0  # its typical fold
    drift: float = 0.2  # the SD of the log change in the others
    size: float = 6e-4  # a typical response at baseline
    noise: float = 0.15
    total: int = 80_000

    def __call__(self, seed):
        rng, shape = np.random.default_rng(seed), (self.subjects, 2, len(SUBSETS))
        block = (*shape[:2], 1)
        size = self.size * np.exp(rng.normal(0, 0.9, block) + rng.normal(0, 0.5, shape))
        size *= (rng.random(shape) < 0.85) * np.exp(rng.uniform(-0.7, 0.7, shape[1:]))
        acts = rng.random(block) < self.boosted
        first = size * (responds := rng.random(block) < self.before)
        fold = np.exp(
            acts * rng.normal(np.log(self.rise), 0.6, block) + rng.normal(0, self.drift, shape)
        )
        true = np.stack([first, np.where(responds, first * fold, acts * size)], axis=1)
        true = np.pad(true, [(0, 0), (0, 0), (0, 1), (0, 0)])  # the control is the last well
        background = np.exp(rng.uniform(-9.8, -7.5, shape[2])) * rng.gamma(
            3, 1 / 3, (shape[0], 2, 1, 3)
        )
        share = background * np.exp(rng.normal(0, self.noise, true.shape)) + true
        total = rng.lognormal(np.log(self.total), 0.3, (*true.shape[:3], 1)).astype(int)
        subject, visit, well, subset = np.indices(true.shape).reshape(4, -1)
        labels = {
            "antigen": np.array(["A", "B", "DMSO"])[well],
            "subset": np.array(SUBSETS)[subset],
        }
        table = pd.DataFrame({"subject": subject, "visit": visit, **labels, "true": true.ravel()})
        count, total = (
            rng.binomial(total, np.minimum(share, 0.5)),
            np.broadcast_to(total, true.shape),
        )
        return table.assign(
            stimulated=(well < 2).astype(int), count=count.ravel(), total=total.ravel()
        )


GENERATORS = {
    "half are boosted": Booster(),
    "a tenth are boosted": Booster(boosted=0.1),
    "small rises": Booster(rise=2.2),
    "faint responses": Booster(size=2e-4),
    "large responses": Booster(size=5e-3),
    "responses drift": Booster(drift=0.45),
    "noisy wells": Booster(noise=0.3),
    "all respond before": Booster(before=1.0),
    "few respond before": Booster(before=0.3),
}


def four_counts(counts):
    """Each endpoint's true net, and the Wald test of a twofold rise in its observed one."""
    parts = [counts.assign(endpoint=counts["subset"])]
    parts.append(counts[counts["subset"].str.startswith("IFNg+")].assign(endpoint=UNION))
    sums = pd.concat(parts).groupby(KEYS).agg({"count": "sum", "total": "first", "true": "sum"})
    wells = sums.assign(
        net=sums["count"] / sums["total"], variance=(sums["count"] + 0.5) / sums["total"] ** 2
    )
    control, own = wells.xs("DMSO", level="antigen"), wells.drop("DMSO", level="antigen")
    own = pd.concat(
        [
            own,
            pd.concat(
                {GROUP: own.groupby(control.index.names).sum()}, names=["antigen"]
            ).reorder_levels(KEYS),
        ]
    )
    members = np.where(own.index.get_level_values("antigen") == GROUP, 2, 1)
    control = control.reindex(own.index.droplevel("antigen"))
    own["net"] -= members * control["net"].to_numpy()
    own["variance"] += members**2 * control["variance"].to_numpy()
    first, later = (own.xs(k, level="visit") for k in (0, 1))
    z = (later["net"] - 2 * first["net"]) / np.sqrt(later["variance"] + 4 * first["variance"])
    boosts = pd.DataFrame({"p": stats.norm.sf(z), "is_boosted": later["true"] > 2 * first["true"]})
    return own["true"] > 0, boosts


def judged(name, seed):
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    counts = GENERATORS[name](seed)
    fit = ppl_mix.fit(
        ppl_mix.TrialModel(counts), seed=1, cores=1, draws=300, chains=2, progress=False
    )
    calls = ppl_mix.analyse(
        fit, baseline_visit=0, endpoints=ENDPOINTS, antigens={GROUP: ["A", "B"]}
    ).calls
    responds, boosts = four_counts(counts)
    calls = calls.join(responds.rename("responds"), on=KEYS)
    later = calls.query("visit == 1").join(boosts, on=boosts.index.names).astype({"boosted": bool})
    pools = later.groupby([later["endpoint"], later["antigen"] == GROUP])["p"]
    later["by_test"] = pools.transform(stats.false_discovery_control) <= 0.05

    def fdr(rows, call, truth):
        return 100 * (rows[call] & ~rows[truth]).sum() / max(rows[call].sum(), 1)

    found = {"generator": name, "boosted": fdr(later, "boosted", "is_boosted")}
    found |= {"test": fdr(later, "by_test", "is_boosted")}
    found["union"] = fdr(
        calls.query("endpoint == @UNION and antigen != @GROUP"), "responder", "responds"
    )
    found["group"] = fdr(calls.query("antigen == @GROUP"), "responder", "responds")
    return found, later[["boosted", "by_test", "p", "is_boosted"]].assign(generator=name)


def true_calls(rows):
    """Count them for the model, for the test, and for the test at the model's realised FDR."""
    true, ranked = rows["is_boosted"], rows.sort_values("p")["is_boosted"].to_numpy()
    rate = (rows["boosted"] & ~true).sum() / rows["boosted"].sum()
    within = np.cumsum(~ranked) <= rate * np.arange(1, len(ranked) + 1)
    counts = (
        (rows["boosted"] & true).sum(),
        (rows["by_test"] & true).sum(),
        np.cumsum(ranked)[within].max(initial=0),
    )
    return pd.Series(counts, ["true, boosted", "true, test", "true, test at that FDR"])


def accuracy(trials):
    cases = [
        (name, 7000 + 100 * k + seed) for k, name in enumerate(GENERATORS) for seed in range(trials)
    ]
    with loky.ProcessPoolExecutor() as pool:
        rates, rows = zip(*pool.map(judged, *zip(*cases, strict=True)), strict=True)
    groups = pd.DataFrame(rates).groupby("generator", sort=False)
    table = groups.mean().add_prefix("FDR, ").assign(error=groups["boosted"].sem())
    counts = pd.concat(rows).groupby("generator").apply(true_calls, include_groups=False)
    print(table.join(counts).round(1).to_string())


def timed(path):
    with tempfile.TemporaryDirectory() as folder:
        if path is None:
            model = ppl_mix.TrialModel(ppl_mix.read_counts(DATA / "h56.csv.gz"))
            ppl_mix.fit(model, seed=1, draws=350).save(path := f"{folder}/fit.nc")
        begun = time.perf_counter()
        fit = ppl_mix.load(path)
        # One subject's arm differs between visits, and the first is taken.
        arms = fit.counts.drop_duplicates("subject")[["subject", "arm"]].rename(
            columns={"arm": "given"}
        )
        study = ppl_mix.analyse(fit, samples=arms, arm="given", baseline_visit=0, strata="infected")
        for kind in ("xlsx", "html", "docx"):
            study.write(f"{folder}/report.{kind}")
            print(f"{time.perf_counter() - begun:.1f} s until the {kind} file is written")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["accuracy", "time"])
    parser.add_argument("--trials", type=int, default=20, help="of each generator")
    parser.add_argument("--fit", help="a saved fit of H56, which is otherwise made first")
    given = parser.parse_args()
    if "accuracy" in given.parts:
        accuracy(given.trials)
    if "time" in given.parts:
        timed(given.fit)
