"""Counts from percentages: exact if the digits allow, else within the assay's noise, or refused."""

import numpy as np
import pandas as pd
import pytest

from ppl_mix import InputError, read_counts
from ppl_mix.data.layouts import to_tidy
from ppl_mix.data.sources import gather


def flowjo(percent):
    """FlowJo 10 shows two significant digits from 0.01 to 1, and three elsewhere."""
    return f"{percent:.2E}" if 0 < percent < 0.01 else f"{percent:.{2 if percent < 1 else 3}g}"


WRITERS = {
    "every digit": repr,
    "single precision": lambda x: repr(float(np.float32(x))),
    "flowjo": flowjo,
    **{f"{k} decimals": lambda x, k=k: f"{x:.{k}f}" for k in (2, 3, 6)},
    **{f"{k} decimals, trimmed": lambda x, k=k: str(round(x, k)) for k in (2, 3, 6)},
    **{f"{k} digits": lambda x, k=k: f"{x:.{k}g}" for k in (2, 3, 7)},
}


def wells(seed=1, cells=60_000, largest=300, rows=24):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"ptid": np.arange(rows) // 2, "stim": ["DMSO", "Env"] * (rows // 2)})
    table["total"] = rng.integers(cells // 2, cells, rows)
    table["count"] = (largest ** rng.random(rows) - 1).astype(int)
    return table


def percents(table, write="{:.5f}".format):
    return [write(x) for x in (100 * table["count"] / table["total"]).tolist()]


def long(table, write="{:.5f}".format, name="pct"):
    return table.drop(columns="count").assign(subset="IL2", **{name: percents(table, write)})


def is_near(found, true):
    """The rounding that is borne, and the half by which the nearest whole number is off."""
    found, true = np.asarray(found), np.asarray(true)
    larger = np.maximum(found, true) + 0.5
    return (np.abs(found - true) <= np.maximum(0.05 * larger, 0.5 * np.sqrt(larger)) + 0.5).all()


def is_too_rough(table, shown, decimals):
    """Whether some entry fits several counts, and is rounded by over 5% and half its noise."""
    cells = table["total"].to_numpy() / 100
    nearest, rounding = shown * cells, 0.5 * 10.0**-decimals * cells
    several = np.floor(nearest + rounding) > np.maximum(np.ceil(nearest - rounding), 0)
    return (several & (rounding > np.maximum(0.05 * nearest, 0.5 * np.sqrt(nearest)))).any()


@pytest.mark.parametrize("writer", WRITERS)
def test_a_count_is_never_recovered_wrongly_nor_refused_without_cause(writer):
    write, outcomes = WRITERS[writer], []
    for seed, (cells, largest) in enumerate([(c, m) for c in (4e3, 6e4, 4e5) for m in (15, 1500)]):
        table = wells(seed, int(cells), largest, rows=60)
        shown = np.array(percents(table, write), float)
        neighbours = (table.assign(count=table["count"] + k) for k in (-1, 1))
        doubt = any((np.array(percents(x, write), float) == shown).any() for x in neighbours)
        if doubt and "decimals" in writer and is_too_rough(table, shown, int(writer[0])):
            with pytest.raises(InputError, match=r"'pct', row \d+.*any count from"):
                read_counts(long(table, write))
        elif doubt:
            assert is_near(read_counts(long(table, write))["count"], table["count"])
        else:
            assert list(read_counts(long(table, write))["count"]) == list(table["count"])
        outcomes.append(doubt)
    assert not outcomes[0]


@pytest.mark.parametrize("writer", ["flowjo", "3 digits", "3 decimals, trimmed"])
def test_a_small_table_gives_no_wrong_count_either(writer):
    for seed in range(24):
        table = wells(seed, 100_000, 300, rows=2 + 2 * (seed % 6))
        table = table.assign(total=100_000) if seed % 4 == 0 else table
        shown = percents(table, WRITERS[writer])
        # A reader can go only by the longest entry, since closing zeros are lost.
        decimals = max(len(x.removesuffix(".0").partition(".")[2]) for x in shown)
        if "decimals" in writer and is_too_rough(table, np.array(shown, float), decimals):
            with pytest.raises(InputError, match="any count from"):
                read_counts(long(table, WRITERS[writer]))
        else:
            assert is_near(read_counts(long(table, WRITERS[writer]))["count"], table["count"])


def of_gates(total, **gates):
    export = pd.DataFrame({f"T/{name} | Freq. of Parent": x for name, x in gates.items()})
    return export.join(wells()[["ptid", "stim"]]).assign(**{"T | Count": total})


@pytest.mark.parametrize(
    ("total", "shown", "counts"),
    [
        (48_100, ["6.24E-03", "0.27"], [3, 130]),
        (100_000, ["0.001", "0.002", "0.003", "1.23"], [1, 2, 3, 1230]),
    ],
)
def test_the_nearest_count_is_taken_and_the_rounding_is_mentioned(total, shown, counts, tmp_path):
    of_gates(total, a=shown).to_csv(tmp_path / "lab.csv", index=False)
    assert list(read_counts(tmp_path / "lab.csv")["count"]) == counts
    to_tidy(sheet := gather(tmp_path / "lab.csv"))
    assert "doubt in 1 count, where the nearest is taken" in " ".join(sheet.notes)


def test_other_entries_lend_no_precision_that_they_do_not_prove():
    with pytest.raises(InputError, match="any count from"):
        read_counts(of_gates(50_000, a=["0.0060", "0.0820"], b=["0.01", "0.03"]))


def test_an_entry_that_lost_its_zeros_has_the_precision_of_its_column():
    table = wells().assign(total=200_001, count=[1000, 0, 20, *range(1, 12), *range(101, 111)])
    assert list(read_counts(long(table, lambda x: str(round(x, 4))))["count"]) == list(
        table["count"]
    )


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("Freq. of Parent", "{:.4f} %".format),
        ("count", "{:.4f}%".format),
        ("proportion", lambda x: f"{x / 100:.7f}"),
        ("Percent", lambda x: f"{x:.3E}".replace(".", ",")),
    ],
)
def test_percentages_as_people_write_them(tmp_path, name, write):
    long(wells(), write, name).to_csv(tmp_path / "lab.txt", sep="\t", index=False)
    assert list(read_counts(tmp_path / "lab.txt")["count"]) == list(wells()["count"])


def test_the_control_may_stand_beside_and_net_percentages_are_not_taken():
    control, stimulated = (long(wells(k)).iloc[::2].drop(columns="stim") for k in (1, 2))
    table = stimulated.assign(pct_bg=control["pct"], total_bg=control["total"], pct_net=-0.1)
    counts = read_counts(table).groupby("stimulated")["count"].agg(list)
    assert list(counts) == [list(wells(k)["count"][::2]) for k in (1, 2)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.drop(columns="total"), "not the count of their parent.*statistic Count"),
        (lambda x: x.assign(total=x["total"] + 777), "no whole number of cells"),
        (lambda x: x.assign(pct="-0.01"), "background"),
        (lambda x: x.assign(pct="100.5"), "more than 100"),
        (lambda x: x.assign(pct=["some", *x["pct"][1:]]), "row 0: 'some' is not a number"),
        (lambda x: x.assign(pct="0.00"), "any count from 0 to"),
    ],
)
def test_what_cannot_be_recovered_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        read_counts(change(long(wells())))


def test_a_well_without_cells_needs_no_percentage():
    table = long(wells())
    table.loc[3, ["total", "pct"]] = 0, "n/a"
    assert read_counts(table).loc[3, ["count", "total"]].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("parent", "gate", "total"),
    [
        ("L/CD4+ | Count", "L/CD4+/{} | Freq. of Parent (%)", None),
        ("L/CD4+,Count", "L/CD4+/{},Freq. of Parent", None),
        ("L/CD4+ | Count", "L/CD4+/{} | Freq. of CD4+", None),
        ("CD4+", "CD4+/{}", None),
        ("CD4 count", "CD4+/{}", None),
        ("CD4+ | Count", "CD4+/{} (%)", None),
        ("parent_count", "{}", None),
        ("CD4+", "{}", "CD4+"),
        ("cells", "L/CD4+/{} | Freq. of Parent", "cells"),
    ],
)
def test_a_column_for_each_gate(parent, gate, total):
    table = wells()
    shares = {gate.format("G+T-2+17-"): percents(table), gate.format("G-T-2+17+"): "0"}
    export = table[["ptid", "stim"]].assign(**{parent: table["total"]}, **shares)
    counts = read_counts(export, columns=total and {"total": total})
    assert counts.groupby("subset")["count"].agg(list).to_dict() == {
        "G+T-2+17-": list(table["count"]),
        "G-T-2+17+": [0] * len(table),
    }
    with pytest.raises(InputError, match="not the count of their parent"):
        read_counts(export.drop(columns=parent))


def test_a_parent_may_itself_be_a_percentage_of_a_counted_gate():
    table = wells()
    outer = table.assign(count=table["total"], total=2 * table["total"] + 13)
    export = table[["ptid", "stim"]].assign(
        **{
            "T | Count": outer["total"],
            "T/CD4 | Freq. of Parent": percents(outer),
            "T/CD4/IL2 | Freq. of Parent": percents(table),
        }
    )
    assert read_counts(export)[["count", "total"]].equals(table[["count", "total"]])
    export["T/CD4 | Freq. of Parent"] = percents(outer, "{:.1f}".format)
    rough = read_counts(export)
    assert is_near(rough["total"], table["total"]) and is_near(rough["count"], table["count"])


def test_a_counted_outer_gate_does_not_hide_subsets_that_are_percentages():
    table = wells()
    columns = {"T | Count": 10**6, "T/CD4 | Count": table["total"]}
    export = table[["ptid", "stim"]].assign(
        **columns, **{"T/CD4/IL2 | Freq. of Parent": percents(table)}
    )
    assert read_counts(export)[["count", "total"]].equals(table[["count", "total"]])


def test_one_parents_subsets_may_be_counts_and_anothers_percentages():
    table = wells()
    columns = {"T/CD4 | Count": table["total"], "T/CD4/IL2 | Count": table["count"]}
    columns |= {"T/CD8 | Count": table["total"], "T/CD8/IL2 | Freq. of Parent": percents(table)}
    counts = read_counts(table[["ptid", "stim"]].assign(**columns))
    assert list(counts.groupby("parent")["count"].agg(list)) == [list(table["count"])] * 2


def test_bare_gates_may_stand_beside_their_parents_counts():
    table = wells()
    columns = {f"{x} | Count": table["total"] for x in ("CD4+", "CD8+")}
    columns |= {f"{x}/G+T-": percents(table) for x in ("CD4+", "CD8+")}
    counts = read_counts(table[["ptid", "stim"]].assign(**columns))
    assert list(counts.groupby("parent")["count"].agg(list)) == [list(table["count"])] * 2


def test_a_coarse_file_does_not_borrow_the_precision_of_a_fine_one():
    coarse = long(wells(2).assign(count=0, ptid=lambda x: x["ptid"] + 50), "{:.2f}".format)
    with pytest.raises(InputError, match=r"row 0 of table 2.*any count from 0"):
        read_counts([long(wells()), coarse])
