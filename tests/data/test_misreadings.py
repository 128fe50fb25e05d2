"""Files that could be misread in silence: workbooks, typed files, wide tables and encodings."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import ppl_mix
from ppl_mix import InputError, read_counts
from ppl_mix.data import formats
from ppl_mix.data.cells import label_key
from ppl_mix.data.tables import read_sheets
from tests.support import ROOT

PAIRS = pd.DataFrame(
    {"subject": np.repeat(range(1, 7), 2), "subset": "IL2", "stimulated": [0, 1] * 6}
).assign(count=[5, 50] * 6, total=60_000)


def grid(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("engine", ["xlsxwriter", "openpyxl"])
def test_a_formula_that_was_never_calculated_is_refused_by_its_cell(engine):
    PAIRS.assign(count=["=2+3", 50] * 6).to_excel("f.xlsx", index=False, engine=engine)
    with pytest.raises(InputError, match=r"'Sheet1'.* D2 has never been calculated"):
        read_counts("f.xlsx")


def test_a_formula_gives_the_value_that_was_saved_with_it():
    with xlsxwriter.Workbook("f.xlsx") as book:
        sheet = book.add_worksheet()
        for k, row in enumerate([list(PAIRS), *PAIRS.to_numpy()]):
            sheet.write_row(k, 0, row)
        sheet.write_formula("D2", "=2-2", value=0)
        sheet.write_formula("D3", "=40+9", value=49)
    assert read_counts("f.xlsx")["count"].tolist()[:3] == [0, 49, 5]


def test_a_merged_cell_holds_for_each_of_its_rows_and_a_merged_title_is_passed_over():
    arms = pd.DataFrame({"arm": list("aaabbb"), "subject": range(1, 7), "age": 30})
    arms.set_index(["arm", "subject"]).to_excel("arms.xlsx", startrow=1, engine="openpyxl")
    book = openpyxl.load_workbook("arms.xlsx")
    book.active["A1"] = "Randomisation"
    book.active.merge_cells("A1:C1")
    book.save("arms.xlsx")
    assert "".join(read_counts(PAIRS, samples="arms.xlsx")["arm"]) == "a" * 6 + "b" * 6


@pytest.mark.parametrize(
    "table", [PAIRS.assign(count=-1), PAIRS.drop(columns="total"), PAIRS[[*PAIRS, "count"]]]
)
def test_a_workbooks_refusal_names_the_sheet(table):
    with pd.ExcelWriter("f.xlsx") as book:
        pd.DataFrame({"About": ["Plate 3"]}).to_excel(book, sheet_name="Notes", index=False)
        table.to_excel(book, sheet_name="Wells", index=False)
    with pytest.raises(InputError, match="In the sheet 'Wells'"):
        read_counts("f.xlsx")


DAYS = pd.Series(pd.date_range("2024-01-01", periods=4, freq="7D"))
TYPED = {
    "dates": DAYS,
    "times": DAYS + pd.to_timedelta([0, 8.5, 9.25, 0.001], "h"),
    "times in a zone": DAYS.dt.tz_localize("Europe/Berlin"),
    "plain dates": DAYS.dt.date,
    "durations": DAYS - DAYS[0] + datetime.timedelta(hours=12),
    "a factor with a gap": pd.Categorical(
        ["placebo", "active", None, "active"], ["placebo", "active"]
    ),
    "logicals with a gap": pd.array([True, False, None, True]),
    "integers with a gap": pd.array([1, 5, None, 7]),
    "digits as text": ["1", "2", "4", "10"],
}


@pytest.mark.warns(maybe="Dropped|as text")
@pytest.mark.parametrize("kind", TYPED)
def test_a_parquet_file_gives_the_model_that_its_data_frame_gives(kind):
    data = grid(g=1e15 + 1e4 * np.arange(8), x=range(4))
    data["x"] = pd.Series(TYPED[kind]).iloc[data["x"]].array
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    data.to_parquet("d.parquet")
    declared = ppl_mix.Declaration(formula="y ~ x + (1 | g)")
    read, given = (declared.model(x).spec.data for x in (declared.read("d.parquet"), data))
    assert read.terms == given.terms
    np.testing.assert_allclose(read.x - read.x[0], given.x - given.x[0], atol=1e-9)
    assert read.blocks[0].groups == given.blocks[0].groups


def test_a_workbooks_times_are_one_slope_even_if_one_is_at_midnight():
    pd.DataFrame({"y": range(4), "x": TYPED["times"], "g": 1}).to_excel("d.xlsx", index=False)
    read = ppl_mix.Declaration(formula="y ~ x").read("d.xlsx")
    assert read["x"].tolist() == TYPED["times"].tolist()


def test_identifiers_that_are_stored_as_doubles_keep_their_digits():
    PAIRS.assign(subject=PAIRS["subject"] * 1e10 + 1).to_parquet("d.parquet")
    assert read_counts("d.parquet")["subject"][0] == "10000000001"


def test_the_vectors_that_r_stores_as_rules_read_as_r_writes_them():
    folder = ROOT / "tests" / "fixtures" / "formats"
    ours, theirs = (read_sheets(folder / f"compact.{x}")[""].table for x in ("rds", "csv"))
    assert ours.to_numpy().tolist() == theirs.to_numpy().tolist()


@pytest.mark.parametrize(
    "names",
    [
        ["medium", "medium.1", "medium.2", "CEF", "CEF.1", "CEF.2"],
        ["medium", "medium_2", "medium_3", "CEF", "CEF_2", "CEF_3"],
        ["medium", "medium.1", "medium.2", "Gag1", "Gag1.1", "Gag1.2"],
    ],
)
def test_the_first_of_replicates_with_one_name_is_a_well_too(names):
    wide = pd.DataFrame([[1, 1, 2, 3, 500, 6, 7]], columns=["donor", *names])
    counts = read_counts(wide, column_pattern="{antigen}{well:d}")
    assert counts["count"].tolist() == [1, 2, 3, 500, 6, 7]
    assert set(counts["antigen"]) == {names[3]}


@pytest.mark.parametrize("name", ["PHA", "CEF", "Tetanus"])
def test_a_column_of_counts_that_the_pattern_misses_is_named(name):
    wide = pd.DataFrame({"donor": [1], "medium1": 1, "medium2": 2, "CEF1": 6, "CEF2": 7, name: 90})
    with pytest.warns(UserWarning, match=f"does not read '{name}'"):
        read_counts(wide, column_pattern="{antigen}{well:d}")


@pytest.mark.parametrize("whole", ["Total cells", "total"])
def test_the_total_is_that_of_the_parent_which_the_pattern_names(whole):
    wide = pd.DataFrame({"Donor": "d", "Stim": ["DMSO", "Env"], whole: [900_000, 200_000]})
    wide["CD4...Count"], wide["CD4.IL2...Count"] = 50_000, 100
    pattern = "{parent}.{subset}...Count"
    assert read_counts(wide, column_pattern=pattern)["total"].tolist() == [50_000] * 2
    with pytest.raises(InputError, match="cannot count each of 'CD8', 'CD4'"):
        read_counts(wide.rename(columns={"CD4...Count": "CD8.IL2...Count"}), column_pattern=pattern)


def test_each_antigen_has_its_own_parent_count():
    wide = pd.DataFrame({"subject": ["a"], "CD4_count_DMSO": 52_000, "CD4.IFNg_count_DMSO": 3})
    wide["CD4_count_Env"], wide["CD4.IFNg_count_Env"] = 48_000, 41
    counts = read_counts(wide, column_pattern="{parent}.{subset}_count_{antigen}")
    assert counts[["count", "total"]].to_numpy().tolist() == [[3, 52_000], [41, 48_000]]


def test_compensation_controls_are_passed_over_with_a_warning():
    names = ["Compensation Controls_PE Stained Control.fcs", "a_DMSO_1.fcs", "a_Env_1.fcs"]
    export = pd.DataFrame(
        {"Sample": names, "CD4 | Count": 50_000, "CD4/IL2+ | Count": [None, 3, 41]}
    )
    with pytest.warns(UserWarning, match="compensation controls are left out: row 0"):
        counts = read_counts(export, sample_pattern="{subject}_{antigen}_1.fcs")
    assert counts["count"].tolist() == [3, 41]


PLATE = grid(donor=range(20), antigen=["DMSO", "Env", "Gag", "PHA"], well=[1, 2, 3])
PLATE["spots"] = np.random.default_rng(1).poisson(np.where(PLATE["antigen"] == "PHA", 300, 3))


def test_a_measurement_of_each_well_is_carried_along():
    counts = read_counts(PLATE.assign(intensity=np.random.default_rng(1).integers(150, 165, 240)))
    coded = ppl_mix.TrialModel(counts).spec.structure.coded
    assert ("intensity" in coded.table, coded.batch, coded.shape[2]) == (True, [], 20)


def test_a_fluorospot_readers_headings_are_known():
    export = PLATE.rename(columns={"spots": "Spot Forming Units (SFU)"}).assign(LED="490")
    counts = read_counts(export)
    assert (set(counts["subset"]), set(counts["unit"])) == ({"490"}, {"spots per well"})


def test_a_blank_column_of_cells_is_not_used():
    assert set(read_counts(PLATE.assign(cells=None))["unit"]) == {"spots per well"}


@pytest.mark.parametrize(("heading", "pattern"), [("CD4/G{}+ | Count", None), ("G{}", "{subset}")])
def test_a_wide_table_with_too_many_counts_is_refused(heading, pattern, monkeypatch):
    monkeypatch.setattr(formats, "MOST_COUNTS", 10)
    wide = grid(subject=["a", "b"], antigen=["DMSO", "Env"])
    wide["total" if pattern else "CD4 | Count"] = 900
    with pytest.raises(InputError, match="4 rows of 3 counts"):
        read_counts(wide.assign(**{heading.format(k): 3 for k in range(3)}), column_pattern=pattern)


@pytest.mark.parametrize(
    ("one", "other", "alike"),
    [("Day -7", "Day 7", False), ("D-7", "D7", False), ("-7", "7", False), ("IL-2", "IL2", True)],
)
def test_a_minus_sign_is_not_a_spelling(one, other, alike):
    assert (label_key(one) == label_key(other)) == alike


@pytest.mark.warns(maybe="Western European")
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
def test_text_is_decoded_rightly_however_few_its_letters(encoding):
    words, rng = (
        ["Zoë", "µg", "°C", "±", "ÉÀÇ", "ñ", "IFN\u03b3+IL2-", "東京"],
        np.random.default_rng(0),
    )
    for rows in rng.choice([1, 3, 30, 400], 40):
        names = rng.choice(words[: 6 if encoding == "cp1252" else None], rng.integers(1, 4))
        text = "id;site;n\r\n" + "".join(f"{k};{rng.choice(names)};7\r\n" for k in range(rows))
        assert formats.decode(text.encode(encoding), Path("x.csv")) == text
