"""Write a simulated trial as a lab would send it, so that the manual's examples can be followed."""

from itertools import product

import pandas as pd

from ppl_mix.errors import InputError

_MARKERS = ("IFNg", "IL2", "TNFa", "CD154", "IL4", "IL17a", "MIP1B")


def _boolean_names(subsets: int) -> list[str]:
    if (needed := subsets.bit_length()) > len(_MARKERS):
        raise InputError(f"A simulated lab's files have at most {2 ** len(_MARKERS) - 1} subsets.")
    combinations = product(*([f"{name}+", f"{name}-"] for name in _MARKERS[:needed]))
    return ["".join(each) for each in combinations][:subsets]


def _as_flowjo_writes(percent: float) -> str:
    """Write a percentage as in 52.3, 5.23, 0.52, 0.052 and 5.23E-3."""
    if 0 < percent < 0.01:
        return f"{percent:.2E}".replace("E-0", "E-")
    return f"{percent:#.{2 if percent < 0.995 else 3}g}".rstrip(".") if percent else "0"


def lab_files(counts: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Turn the result of `simulate_whole_trial` into two FlowJo exports and a table of the arms."""
    subsets = counts["subset"].unique()
    counts = counts.assign(
        subject=counts["subject"].str.removeprefix("s").str.zfill(3),
        visit=counts["visit"].str.replace("day", "D"),
        antigen=counts["antigen"].str.replace(" ", ""),
        subset=counts["subset"].map(dict(zip(subsets, _boolean_names(len(subsets)), strict=True))),
    )
    counts["name"] = counts["subject"] + " " + counts["visit"] + "_" + counts["antigen"] + ".fcs"
    columns = {}
    for (parent, subset), own in counts.set_index("name").groupby(["parent", "subset"], sort=False):
        columns[f"{parent}+ | Count"] = own["total"]
        percent = (100 * own["count"] / own["total"]).map(_as_flowjo_writes)
        columns[f"{parent}+/{subset} | Freq. of Parent"] = percent
    export, arms = pd.DataFrame(columns), counts[["subject", "arm"]].drop_duplicates()
    first = export.index.str.split().str[0].isin(arms["subject"].iloc[: (len(arms) + 1) // 2])
    files: dict[str, pd.DataFrame] = {}
    for name, plate in [("plate1.csv", export[first]), ("plate2.csv", export[~first])]:
        samples = [f"{k}: {sample}" for k, sample in enumerate(plate.index, 1)]
        if samples:
            files[name] = plate.set_axis(pd.Index(samples, name="Sample")).reset_index()
    return files | {"arms.csv": arms}
