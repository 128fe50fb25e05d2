"""Whether calls can be compared: under a vaccine that leaves the endpoint alone, and in blanks."""

import itertools
import warnings

import loky
import numpy as np
import pandas as pd

import ppl_mix
from tests.benchmarks.real_trials import read

LEVELS = {
    "subject": range(40),
    "visit": ["day0", "day28"],
    "antigen": ["CMV", "Env", "Gag", "negctrl"],
    "parent": ["CD4", "CD8"],
    "subset": ["IL4", "IFNg", "IL2"],
}
# Where the vaccine acts, and what of the trial is needed for that.
OTHERS = {
    "antigens": ("antigen != 'CMV'", "parent == 'CD4'"),
    "parents": ("parent == 'CD8'", "antigen in ['CMV', 'negctrl']"),
    "subsets": ("subset != 'IL4'", "antigen in ['CMV', 'negctrl'] and parent == 'CD4'"),
}
NOISES = {"quiet": (0.03, 0.05), "noisy": (0.3, 0.2)}  # of a well, and of each count
SHORT = {"draws": 150, "tune": 100, "chains": 1}


def bystander_trial(seed, others, noise):
    """Half have a weak and lasting IL4 response to CMV. The vaccine only adds strong `others`."""
    rng, (acts, needed) = np.random.default_rng(seed), OTHERS[others]
    table = pd.MultiIndex.from_product(LEVELS.values(), names=list(LEVELS)).to_frame(index=False)
    table = table.query(needed).reset_index(drop=True)

    def factor(sd, *columns):
        group = table.groupby(list(columns)).ngroup().to_numpy()
        return rng.lognormal(0.0, sd, group.max() + 1)[group]

    well = "subject", "visit", "antigen"
    table["arm"] = np.where(table["subject"] % 2, "vaccine", "placebo")
    table["stimulated"] = (table["antigen"] != "negctrl").astype(int)
    table["total"] = (60_000 * factor(0.25, *well)).astype(int)
    share = 3e-4 * factor(0.4, "subject") * factor(0.3, "subject", "visit", "parent", "subset")
    share *= factor(NOISES[noise][0], *well) * factor(NOISES[noise][1], *LEVELS)
    own = table.eval("antigen == 'CMV' and parent == 'CD4' and subset == 'IL4'")
    share += 3e-4 * factor(0.4, "subject") * own * (factor(1.0, "subject") > 1.0)
    vaccinated = table.eval(f"arm == 'vaccine' and visit == 'day28' and stimulated == 1 and {acts}")
    share += 2e-3 * factor(0.5, *LEVELS) * vaccinated
    return table.assign(count=rng.binomial(table["total"], share))


def of_the_endpoint(seed, others, noise):
    """Say which of the study's tests reject at 5%, and what share of the vaccinees is boosted."""
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    model = ppl_mix.TrialModel(bystander_trial(seed, others, noise))
    result = ppl_mix.fit(model, seed=1, cores=1, progress=False, **SHORT)
    study = ppl_mix.analyse(result, arm="arm", baseline_visit="day0", endpoints=["IL4"])
    own = "antigen == 'CMV' and parent == 'CD4'"
    tests = {
        "arms": study.between_arms.query(f"{own} and visit == 'day28'"),
        "visits": study.between_visits.query(f"{own} and arm == 'vaccine'"),
    }
    found = {
        f"{name}, {row.measure}": row.p_value <= 0.05
        for name, table in tests.items()
        for row in table.itertuples()
    }
    rates = study.rates.query(f"{own} and visit == 'day28' and arm == 'vaccine'").iloc[0]
    return found | {x: rates[x] / rates["subjects"] for x in ("boosted", "responders")}


def endpoints(trials):
    found = {}
    with loky.ProcessPoolExecutor() as pool:
        for case in itertools.product(OTHERS, NOISES):
            jobs = [pool.submit(of_the_endpoint, seed, *case) for seed in range(trials)]
            found[case] = 100 * pd.DataFrame([job.result() for job in jobs]).mean()
    print(f"in percent of {trials} trials, and then of their vaccinees")
    print(pd.DataFrame(found).T.round(1).to_string(), flush=True)


def blank_samples(counts, seed):
    """New subjects with the backgrounds of RV144's, no response, and a fifth of the usual cells."""
    rng = np.random.default_rng(seed)
    rows = counts.query("stimulated == 0 and total > 0")
    rows = rows.drop_duplicates(["subject", "parent", "subset"])
    cells = (rows.groupby("parent")["total"].transform("median") / 5).astype(int)
    share, wells = (rows["count"] + 0.5) / rows["total"], []
    for stimulated, antigen in enumerate(["negctrl", "Env"]):
        total = cells + stimulated + rows["subject"].factorize()[0]
        well = rows.assign(antigen=antigen, stimulated=stimulated, total=total, vaccine=1)
        wells.append(well.assign(count=rng.binomial(total, share)))
    return pd.concat(wells).assign(subject=lambda x: "blank " + x["subject"].astype(str))


def blanks():
    warnings.simplefilter("ignore", ppl_mix.FitWarning)
    counts = read("rv144.csv")
    for negatives in (None, {"vaccine": 0}):
        model = ppl_mix.TrialModel(counts, known_negative=negatives)
        result = ppl_mix.fit(model, seed=1, progress=False)
        added = [result.apply_to(blank_samples(counts, seed)) for seed in range(3)]
        calls = pd.concat([each.responders(by=["antigen", "parent"]) for each in added])
        called = 100 * calls.groupby("parent")["responder"].mean()
        print(f"blanks called, %, with the negatives {negatives}: {called.round(1).to_dict()}")
