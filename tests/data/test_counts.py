"""Reading and checking tables of counts."""

import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import InputError, ResponderModel, read_counts
from ppl_mix.data.writing import write_csv

CLEAN = """subject,subset,stimulated,count,total,site,age
007,NA,0,3,12000,Zürich,31.5
007,NA,1,1040,15000,Zürich,31.5
8,NA,0,0,9000,Oslo,40
8,NA,1,2,9500,Oslo,40
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "counts.csv").write_bytes(text.encode(encoding))
    return read_counts(tmp_path / "counts.csv")


def test_labels_stay_as_written_and_numbers_are_numbers(tmp_path):
    counts = read(tmp_path, CLEAN)
    assert list(counts["subject"]) == ["007", "007", "8", "8"]
    assert set(counts["subset"]) == {"NA"}
    assert counts["count"].dtype == np.int64
    assert list(counts["age"]) == [31.5, 31.5, 40, 40]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN, "utf-16"),
        (CLEAN, "utf-16-be"),
        (CLEAN, "latin-1"),
        (CLEAN.replace("\n", "\r\n\r\n"), "utf-8"),
        (CLEAN.replace(",", "\t"), "utf-8"),
        (CLEAN.replace(",", ";").replace(".", ",").replace("12000", "12.000"), "utf-8"),
        (CLEAN.replace("12000", '"12,000"').replace("1040", "1 040"), "utf-8"),
        ("Trial 12, exported\n,,,\n" + CLEAN, "utf-8"),
        (CLEAN.replace("subject,subset", " Subject , SUBSET").replace("Oslo", " Oslo "), "utf-8"),
        (CLEAN.replace("NA,0", "NA,Unstimulated").replace("NA,1", "NA,TRUE"), "utf-8"),
        ("".join(f"{k or ''},{line}\n" for k, line in enumerate(CLEAN.splitlines())), "utf-8"),
    ],
)
@pytest.mark.warns(maybe="is not UTF-8")
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, text, encoding):
    pd.testing.assert_frame_equal(read(tmp_path, text, encoding), read(tmp_path, CLEAN))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        (CLEAN.splitlines()[0], "empty"),
        (CLEAN.replace("total", "totals"), "no column 'total'. Did you mean 'totals'"),
        (CLEAN.replace("1040", "-4"), "line 3: '-4' is negative"),
        (CLEAN.replace("1040", "0.25"), "line 3: '0.25' is not a whole number"),
        (CLEAN.replace("1040", "many"), "line 3: 'many' is not a number"),
        (CLEAN.replace("1040", "15001"), "line 3: '15001' is above its total"),
        (CLEAN.replace("9000", "inf"), "'total', line 4"),
        (CLEAN.replace("8,NA,1", ",NA,1"), "'subject', line 5"),
        (CLEAN.replace("8,NA,1", "8,NA,2"), "'stimulated', line 5"),
        (CLEAN.replace("NA,0", "NA,1"), "no control sample"),
        (CLEAN.replace("NA,1", "NA,0"), "no stimulated sample"),
        (CLEAN.replace("site", "count"), "More than one column is called 'count'"),
        (CLEAN + "9,NA,0,1,10,Oslo,3,4\n", "Line 6"),
        ("\x89PNG\0\0\0", "not a text file"),
        ("PK\3\4\0\0\0", "not an xlsx workbook"),
        ("PAR1\0\0\0", "not a Parquet file"),
        (CLEAN.replace("1040", "7%"), "line 3: '7%' is a percentage"),
        (CLEAN.replace("count", "percent_positive"), "is more than 100 percent"),
        (CLEAN.replace("31.5", '"31.5', 1), "line 2 .* quote left open"),
    ],
)
def test_bad_files_are_refused_by_line_and_column(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_missing_file_and_a_bad_frame_are_refused(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_counts(tmp_path / "none.csv")
    counts = read(tmp_path, CLEAN).set_axis([10, 11, 12, 13]).astype({"count": float})
    counts.loc[12, "count"] = np.nan
    with pytest.raises(InputError, match="'count', row 12"):
        ResponderModel(counts)


def test_repeated_rows_are_replicates_unless_a_column_tells_them_apart():
    counts = ppl_mix.simulate_trial(6, subsets=2, seed=1)
    assert "48 wells" in str(ResponderModel(pd.concat([counts, counts])))
    both = pd.concat([counts.assign(antigen="Env"), counts.assign(antigen="Gag")])
    with pytest.raises(InputError, match=r"differ in 'antigen'.*--by antigen, or fit_by\)\.$"):
        ResponderModel(both)
    with pytest.raises(InputError, match=r"--by antigen, .* and .*--replicates Rep,"):
        ResponderModel(pd.concat([both.assign(Rep=1), both.assign(Rep=2)]))
    for options in [{"replicates": "antigen"}, {"replicates": True}, {"baseline": "antigen"}]:
        with pytest.warns(ppl_mix.FitWarning, match="12 rows repeat a control"):
            assert "36 wells" in str(ResponderModel(both, **options))


def test_written_text_cannot_be_run_by_a_spreadsheet(tmp_path):
    names = ["=1+1", "@x", "-a", "+A1", "-5", "007", "IFNg+"]
    write_csv(pd.DataFrame({"=name": names, "x": -1.5}), tmp_path / "out.csv")
    written = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert list(written["'=name"]) == ["'=1+1", "'@x", "'-a", "'+A1", "-5", "007", "IFNg+"]
    assert set(written["x"]) == {"-1.5"}


def test_a_guessed_encoding_is_reported_and_can_be_overridden(tmp_path):
    with pytest.warns(UnicodeWarning, match="--encoding"):
        read(tmp_path, CLEAN.replace("Zürich", "Омск"), "cp1251")
    assert read_counts(tmp_path / "counts.csv", encoding="cp1251")["site"][0] == "Омск"
