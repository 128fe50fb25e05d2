"""The Word and Excel files, and the figures."""

import zipfile

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ppl_mix
from ppl_mix import InputError, analyse, plots
from ppl_mix.report import documents
from ppl_mix.report.parts import Section
from tests.study.test_counts import boolean

AWKWARD = "=1+1 <w:b/> & $x^$ \x07"
SHOWN = AWKWARD.replace("\x07", " ")


def study():
    counts = boolean().replace({"vaccine": AWKWARD})
    return analyse(counts, arm="arm", rule="fold", endpoints={AWKWARD: "IFNg"})


def axes():
    return Figure().add_subplot()


def test_word_gets_real_tables_with_captions_footnotes_and_methods(tmp_path):
    (found := study()).write(path := tmp_path / "tables.docx")
    document = docx.Document(path)
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert rows[0] == ["Antigen", "Parent", "Endpoint", "Visit", "placebo", SHOWN]
    first = found.rates.iloc[0]
    assert rows[1][2] == SHOWN and rows[1][4].startswith(f"{first.responders} / {first.subjects}\n")
    text = [x.text for x in document.paragraphs]
    assert "Wilson's" in text[text.index("Table 1. Response rates") + 1]
    assert "Barnard's two-sided" in text[text.index("Methods") + 1]
    assert len(document.inline_shapes) == sum(x.startswith("Figure ") for x in text) > 3
    with pytest.raises(InputError, match="already exists"):
        found.write(path)
    with pytest.raises(InputError, match=r"must end in \.docx"):
        found.write(tmp_path / "tables.pdf")


def test_excel_gets_text_as_text_and_the_unrounded_numbers(tmp_path):
    (found := study()).write(path := tmp_path / "tables.xlsx")
    book = openpyxl.load_workbook(path)
    assert not [x for sheet in book for row in sheet.rows for x in row if x.data_type == "f"]
    assert book["Table 1"]["A1"].value == "Table 1. Response rates"
    assert book["Table 1"]["C4"].value == SHOWN
    headings, *rows = book["rates"].values
    assert list(headings) == list(found.rates)
    assert [row[-1] for row in rows] == pytest.approx(found.rates["upper"].tolist())


@pytest.mark.parametrize("read_only", [False, True])
def test_a_sheet_of_data_keeps_every_kind_of_value(read_only, tmp_path):
    table = pd.DataFrame(
        {
            "text": [AWKWARD, " 007 ", None],
            "number": [1e-300, np.nan, np.inf],
            "whole": pd.array([None, 2**40, -1], "Int64"),
            "flag": pd.array([True, None, False], "boolean"),
            "mixed": [True, 1, "1"],
            "factor": pd.Categorical([None, 2.5, 2.5]),
        }
    )
    section = Section("", {}, "", data={"kinds": table})
    entries, path = {(): documents.entry(section, None, True)}, tmp_path / "data.xlsx"
    documents.write(ppl_mix.GroupFits([], 0), entries, path, None, [])
    book = openpyxl.load_workbook(path, read_only=read_only)
    expected = [
        tuple(table),
        (SHOWN, 1e-300, None, True, True, None),
        (" 007 ", None, 2**40, None, 1, 2.5),
        (None, "inf", -1, False, "1", 2.5),
    ]
    assert repr(list(book["kinds"].values)) == repr(expected)
    book.close()


@pytest.mark.parametrize(
    ("kind", "part"), [("docx", "word/document.xml"), ("xlsx", "xl/workbook.xml")]
)
def test_any_fits_report_has_the_format_of_its_name(kind, part, tmp_path):
    model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    ppl_mix.write_report(ppl_mix.fit(model, "em", seed=1), path := tmp_path / f"report.{kind}")
    assert part in zipfile.ZipFile(path).namelist()


def test_magnitudes_are_on_a_log_scale_with_responders_filled_and_counted():
    found = study()
    ax = plots.magnitudes(found, antigen="Env", parent="CD4", ax=axes())
    calls, rates = (
        x.query("antigen == 'Env' and parent == 'CD4'") for x in (found.calls, found.rates)
    )
    assert ax.get_yscale() == "log"
    assert [x.get_text() for x in ax.texts] == [
        f"{x.responders}/{x.subjects}" for x in rates.itertuples()
    ]
    filled = np.concatenate([x.get_ydata() for x in ax.lines if x.get_markerfacecolor() != "white"])
    assert sorted(filled) == sorted(calls.query("responder")["net"])


def test_rates_and_subjects_lines_show_the_tables_numbers():
    found = study()
    ax = plots.response_rates(found, antigen="Env", parent="CD4", ax=axes())
    rates = found.rates.query("antigen == 'Env' and parent == 'CD4' and arm != 'placebo'")
    assert list(ax.lines[1].get_ydata()) == rates["estimate"].tolist()
    ax = plots.trajectories(found, antigen="Env", parent="CD4", ax=axes())
    own = found.calls.query("antigen == 'Env' and parent == 'CD4' and arm == 'placebo'")
    heights = np.append(ax.lines[0].get_ydata(), np.nan).reshape(-1, 3)[:, :2]
    assert heights.ravel().tolist() == own["net"].clip(lower=0.001).tolist()


def test_the_heat_map_orders_the_subsets_by_degree():
    ax = plots.heat_map(study(), antigen="Env", parent="CD4", visit="day28", ax=axes())
    calls = analyse(boolean(), rule="fold").calls.query("antigen == 'Env' and parent == 'CD4'")
    called = calls.query("visit == 'day28'").groupby("endpoint")["responder"].sum()
    by_degree = called[["IFNg+IL2-", "IFNg-IL2+", "IFNg+IL2+"]]
    assert ax.images[0].get_array().sum(axis=0).tolist() == by_degree.tolist()
    assert [x.get_text() for x in ax.get_yticklabels()][-2:] == ["IFNg", "IL2"]
    assert ax.lines[1].get_xdata().tolist() == [0, 1, 2, 2]
    with pytest.raises(InputError, match="Choose it with parent="):
        plots.heat_map(study(), antigen="Env", ax=axes())
