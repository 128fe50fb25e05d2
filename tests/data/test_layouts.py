"""Labs' layouts, in every kind of file and as people save them."""

import csv
import gzip
import io
import zipfile

import openpyxl
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import InputError, read_counts
from ppl_mix.data import formats
from ppl_mix.data.counts import COLUMNS
from tests.support import data_file

# Subject, subset, then the count and total of the control and of the stimulated well.
PAIRS = [
    ("007", "NA", 3, 12000, 1040, 15200),
    ("007", "IFN+", 0, 12000, 7, 15200),
    ("Zoë", "NA", 1, 9500, 2, 81700),
    ("Zoë", "IFN+", 5, 9500, 0, 81700),
]
WELLS = [(s, c, k, *wells[2 * k : 2 * k + 2]) for s, c, *wells in PAIRS for k in (0, 1)]
GATE = "Live/CD3+/CD4+"
LAYOUTS = {
    "tidy": ([COLUMNS, *WELLS], {}),
    "paired": ([("PTID", "cytokine", "count_bg", "total_bg", "count", "total"), *PAIRS], {}),
    "paired, negatives": (
        [("ptid", "cytokine", "cytnum_neg", "nsub_neg", "cytnum", "nsub")]
        + [(s, c, a, n - a, b, m - b) for s, c, a, n, b, m in PAIRS],
        {"columns": {"negative": "nsub"}},
    ),
    "mimosa": (
        [("UID", "CYTOKINE", "ANTIGEN", "CYTNUM", "NSUB")]
        + [(s, c, ["negctrl", "Env"][k], y, n - y) for s, c, k, y, n in WELLS],
        {"columns": {"negative": "NSUB"}},
    ),
    "flowjo": (
        [
            ("Patient ID", "Stim", *(f"{GATE}{x} | Count" for x in ["", "/NA", "/IFN+"])),
            ("007", "Unstimulated", 12000, 3, 0),
            ("007", "Env", 15200, 1040, 7),
            ("Zoë", "UnStimulated", 9500, 1, 5),
            ("Zoë", "Env", 81700, 2, 0),
        ],
        {},
    ),
}


def text(rows, delimiter=",", encoding="utf-8"):
    csv.writer(out := io.StringIO(), delimiter=delimiter).writerows(rows)
    return out.getvalue().encode(encoding)


def thousands(rows, mark):
    return [[f"{x:,}".replace(",", mark) if type(x) is int else x for x in row] for row in rows]


def workbook(*sheets):
    book = openpyxl.Workbook(write_only=True)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


def numbered(rows):
    return [(k or "", *row) for k, row in enumerate(rows)]


def with_footer(rows):
    return [
        *numbered(rows),
        *([name, "", ""] + [1.5] * (len(rows[0]) - 2) for name in ["Mean", "SD"]),
    ]


SAVED = {
    "csv": text,
    "gzipped tabs": lambda rows: gzip.compress(text(rows, "\t")),
    "utf-16": lambda rows: text(rows, "\t", "utf-16"),
    "latin-1": lambda rows: text(rows, ";", "latin-1"),
    "byte-order mark": lambda rows: text(rows, ",", "utf-8-sig"),
    "commas for thousands": lambda rows: text(thousands(rows, ",")),
    "the same with semicolons": lambda rows: text(thousands(rows, ","), ";"),
    "points for thousands": lambda rows: text(thousands(rows, "."), "\t"),
    "spaces for thousands": lambda rows: text(thousands(rows, "\u202f"), ";"),
    "title": lambda rows: text([["Trial 12", "exported", "by", "X"], [], *rows, [""] * 6]),
    "row numbers": lambda rows: text(numbered(rows)),
    "R's row names": lambda rows: text([rows[0], *numbered(rows)[1:]], "\t"),
    "footer": lambda rows: text(with_footer(rows)),
    "case and spaces": lambda rows: text(
        [[f" {x.upper()} " if "/" not in x else x for x in rows[0]]]
        + [[f" {x} " for x in row] for row in rows[1:]]
    ),
    "xlsx": lambda rows: workbook([["Notes"]], [["Trial 12"], [], *with_footer(rows)]),
    "parquet": lambda rows: pd.DataFrame(rows[1:], columns=rows[0]).to_parquet(),
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "lab").write_bytes(content)
        return tmp_path / "lab"

    return write


def wells(counts, *more):
    return sorted(map(tuple, counts[[*COLUMNS, *more]].to_numpy()))


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.warns(maybe="is not UTF-8")
def test_every_layout_reads_the_same_however_it_was_saved(file, layout, saved):
    rows, options = LAYOUTS[layout]
    counts = read_counts(file(SAVED[saved](rows)), **options)
    assert wells(counts) == sorted(WELLS)
    assert counts.shape == read_counts(file(text(rows)), **options).shape


@pytest.mark.parametrize("saved", SAVED)
def test_a_mixed_models_table_reads_the_same_too(file, saved):
    rows = [("g", "kind", "x", "y"), ("007", "NA", 1200, 3), ("7", "b", 5, 4), ("7", "b", 2, 1)]
    rows = [(*row, z) for row, z in zip(rows, ["z", "0.5", "1.5", "2"], strict=True)]
    if "points" in saved:
        rows = [(*row[:4], row[4].replace(".", ",")) for row in rows]
    if saved == "parquet":  # which keeps its types, so that digits as text would be a factor
        rows[1:] = [(*row[:4], float(row[4])) for row in rows[1:]]
    table = ppl_mix.Declaration(formula="y ~ x + z + kind + (1 | g)").read(file(SAVED[saved](rows)))
    assert table.to_numpy().tolist() == [
        ["007", "NA", 1200, 3, 0.5],
        ["7", "b", 5, 4, 1.5],
        ["7", "b", 2, 1, 2],
    ]


def test_groups_that_look_like_one_number_stay_apart(file):
    path = file(text([("g", "y"), ("1.1", 1), ("1.10", 2)]))
    assert list(ppl_mix.Declaration(formula="y ~ (1 | g)").read(path)["g"]) == ["1.1", "1.10"]


def renamed(layout, old, new):
    return [[new if x == old else x for x in row] for row in LAYOUTS[layout][0]]


@pytest.mark.parametrize(
    ("rows", "message", "settled"),
    [
        (LAYOUTS["mimosa"][0], "--total NSUB or --negative NSUB", LAYOUTS["mimosa"][1]),
        (LAYOUTS["paired, negatives"][0], "--negative nsub", {"columns": {"negative": "nsub"}}),
        (
            [
                [
                    x.replace("UnS", "Uns").replace("Unstimulated", "B") if type(x) is str else x
                    for x in row
                ]
                for row in LAYOUTS["flowjo"][0]
            ],
            "Which of 'B', 'Env' .* --control NAME",
            {"control": "b"},
        ),
        (renamed("paired", "PTID", "who"), "--subject COL", {"columns": {"subject": "who"}}),
        (
            [(*row, "population" if row[0] == "PTID" else "CD4") for row in LAYOUTS["paired"][0]],
            "Any of 'cytokine', 'population' .* --subset COL",
            {"columns": {"subset": "cytokine"}},
        ),
        (
            renamed("flowjo", f"{GATE} | Count", "cells"),
            "--total COL",
            {"columns": {"total": "cells"}},
        ),
    ],
)
def test_what_is_not_certain_is_asked(file, rows, message, settled):
    with pytest.raises(InputError, match=message):
        read_counts(file(text(rows)))
    assert wells(read_counts(file(text(rows)), **settled)) == sorted(WELLS)


def test_a_workbook_with_two_tables_is_asked_about_and_shown_zeros_are_kept(file):
    with pytest.raises(InputError, match="--sheet"):
        read_counts(path := file(workbook(LAYOUTS["paired"][0], LAYOUTS["tidy"][0])))
    book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()))
    book["Sheet1"]["A2"], book["Sheet1"]["A2"].number_format = 7, "000"
    book.save(path)
    assert wells(read_counts(path, sheet="Sheet1")) == sorted(WELLS)


def test_a_control_goes_under_the_antigens_of_its_own_sample(file):
    rows = [("ptid", "subset", "visit", "antigen", "count", "total")]
    rows += [("a", "x", 1, name, k, 50) for k, name in enumerate(["DMSO", "Env", "Gag"])]
    rows += [
        ("a", "x", 2, "DMSO", 3, 50),
        ("a", "x", 2, "Env", 4, 50),
        ("b", "x", 1, "DMSO", 5, 50),
    ]
    controls = read_counts(file(text(rows))).query("stimulated == 0")
    found = sorted(zip(controls["count"], controls["antigen"], strict=True))
    assert found == [(0, "Env"), (0, "Gag"), (3, "Env"), (5, "Env"), (5, "Gag")]


def test_a_subject_called_sd_is_no_footer_and_twins_are_reported(file):
    rows = [COLUMNS, ("sd", "x", 0, 1, 50), ("SD", "x", 1, 2, 50)]
    with pytest.warns(UserWarning, match="'sd', 'SD' differ only in spelling"):
        assert len(read_counts(file(text(rows)))) == 2


def test_gates_of_several_parents_each_get_their_own(file):
    paths = ["T", "T/CD4", "T/CD4/IL2+", "T/CD8", "T/CD8/IL2+"]
    header = ["ptid", "stim", *(f"{x},Count" for x in paths), "T/CD4,Freq. of Parent"]
    rows = [
        header,
        ["a", "unstim", 900, 500, 1, 300, 2, 55.5],
        ["a", "Env", 800, 400, 3, 200, 4, 50],
    ]
    assert wells(read_counts(file(text(rows))), "parent") == [
        ("a", "IL2+", 0, 1, 500, "CD4"),
        ("a", "IL2+", 0, 2, 300, "CD8"),
        ("a", "IL2+", 1, 3, 400, "CD4"),
        ("a", "IL2+", 1, 4, 200, "CD8"),
    ]


@pytest.mark.parametrize(
    "rows",
    [
        [
            [str(x).replace("Count", "Freq. of Parent (%)") for x in row]
            for row in LAYOUTS["flowjo"][0]
        ],
        [COLUMNS, ("a", "x", 0, 1, 100), ("a", "x", 1, 4, 100)],
        renamed("paired", 1040, 0.125),
    ],
)
def test_percentages_are_refused_as_such(file, rows):
    with pytest.raises(InputError, match="percentage"):
        read_counts(file(text(rows)))


def test_files_past_the_limits_are_refused_packed_or_not(file, monkeypatch):
    monkeypatch.setattr(formats, "MOST_BYTES", 10**6)
    monkeypatch.setattr(formats, "MOST_ROWS", 1000)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", "0" * 2 * 10**6)
    one_long_name = pd.DataFrame({"subject": ["x" * 10**4] * 500}).to_parquet()
    for content in [
        b"0" * 2 * 10**6,
        gzip.compress(b"0" * 10**7),
        packed.getvalue(),
        one_long_name,
    ]:
        with pytest.raises(InputError, match="the limit is 1 MB"):
            read_counts(file(content))
    with pytest.raises(InputError, match="the limit is 1,000 rows"):
        read_counts(file(text([COLUMNS, *WELLS * 200])))
    monkeypatch.setattr(formats, "_SAMPLE", 1000)
    with pytest.raises(InputError, match="MB for a line"):
        read_counts(file(text([COLUMNS, *WELLS, [1] * 5000])))
    with pytest.raises(InputError, match="damaged gzip"):
        read_counts(file(gzip.compress(text([COLUMNS, *WELLS]))[:-20]))


@pytest.mark.warns("is not UTF-8")
def test_the_labs_export_has_the_counts_of_the_tidy_file():
    lab, tidy = (read_counts(data_file(x)) for x in ("g001_lab_export.csv", "g001.csv"))
    assert "20 µg eOD-GT8 60mer + AS01B" in set(lab["treat"])
    assert {"154+", "IFN-g and/or IL-2"} < set(lab["subset"])
    same = ["subject", "antigen", "stimulated", "count", "total"]
    assert sorted(map(tuple, lab[same].to_numpy())) == sorted(map(tuple, tidy[same].to_numpy()))
    with pytest.raises(InputError, match=r"\(--by antigen,parent,"):
        ppl_mix.ResponderModel(lab)


def test_the_flowjo_export_has_its_known_sums():
    counts = read_counts(data_file("tb_flowjo_wide.csv"))
    assert (counts["subject"].nunique(), counts["subset"].nunique()) == (21, 256)
    counts = counts[counts["subset"] != "IFNg-2-10-17A-17F-22-MIP-TNF-"]
    assert list(counts.groupby("stimulated")["count"].sum()) == [120_871, 220_485]


def test_a_slip_in_a_column_of_numbers_is_pointed_out(file):
    path = file(text([("g", "x", "y"), (1, 0.5, 1), (1, "#DIV/0!", 2), (2, 1.5, 3)]))
    with pytest.warns(UserWarning, match="'x', line 3: '#DIV/0!' is not a number"):
        ppl_mix.Declaration(formula="y ~ x + (1 | g)").read(path)


def test_a_table_in_memory_is_read_like_a_file():
    header, *rows = LAYOUTS["paired"][0]
    assert wells(read_counts(pd.DataFrame(rows, columns=header))) == sorted(WELLS)


@pytest.mark.parametrize("in_memory", [False, True])
def test_units_and_a_total_are_passed_over_and_said_so(tmp_path, in_memory):
    rows = ["p1,IL2,UNS,3,5000", "p1,IL2,Env,41,4800", "p2,IL2,UNS,1,5100", "p2,IL2,Env,9,4000"]
    lines = ["PTID,Cytokine,Stim,Count,ParentCount", ",,,cells,(cells)", *rows, "Total,,,54,18900"]
    (path := tmp_path / "counts.csv").write_text("\n".join(lines))
    with pytest.warns(UserWarning, match="is left out") as said:
        table = ppl_mix.read_counts(pd.read_csv(path) if in_memory else path)
    assert len(said) == 2
    assert table[["stimulated", "count"]].values.tolist() == [[0, 3], [1, 41], [0, 1], [1, 9]]


def test_a_first_row_of_data_without_numbers_is_not_taken_for_units(tmp_path):
    rows = ["p1,IL2,UNS,n.d.,n.d.", "p1,IL2,Env,41,4800", "p2,IL2,UNS,1,5100", "p2,IL2,Env,9,4000"]
    (path := tmp_path / "counts.csv").write_text(
        "\n".join(["PTID,Cytokine,Stim,Count,Total", *rows])
    )
    with pytest.raises(ppl_mix.InputError, match="line 2"):
        ppl_mix.read_counts(path)
