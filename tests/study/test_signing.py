"""A report that can be signed: its primary endpoints, its order, and its figures."""

import re
import zipfile
from datetime import date

import docx
import numpy as np
import pandas as pd
import pytest

import ppl_mix
from ppl_mix import InputError
from ppl_mix.report.parts import Table
from ppl_mix.report.word import _table_xml
from tests.trial.support import simulated_fit

pytestmark = pytest.mark.warns(maybe="not converged|Nearly every|There is no")
PLAN = {"arm": "arm", "baseline_visit": "day0", "endpoints": {"either": "IFNg"}}
PRIMARY = [
    {"visit": "day28", "parent": "CD4", "family": "rates"},
    {"visit": "day28", "parent": "CD4", "antigen": "Env", "measure": "boost", "family": "boosts"},
]


@pytest.fixture(scope="module")
def study():
    return ppl_mix.analyse(simulated_fit(), **PLAN, primary=PRIMARY, title="T & U", protocol="P-1")


def test_holms_adjustment_is_within_each_family(study):
    rates, boosts = (own for _, own in study.primary.groupby("family", sort=False))
    low, high = np.sort(rates["p_value"])
    np.testing.assert_allclose(np.sort(rates["holm_p"]), [2 * low, max(high, 2 * low)])
    assert boosts["holm_p"].tolist() == boosts["p_value"].tolist()
    own = study.rates.query("visit == 'day28' and parent == 'CD4' and antigen == 'Env'")
    assert boosts["difference"].item() == pytest.approx(own["boost_estimate"].diff().iloc[1])
    assert (own["boost_upper"] > own["boost_lower"]).all()


def test_a_test_that_cannot_be_made_still_counts_in_its_family():
    counts = simulated_fit().counts.query("antigen != 'Gag' or arm != 'placebo'")
    table = ppl_mix.analyse(counts, **PLAN, primary=PRIMARY[0]).primary
    assert table["p_value"].isna().tolist() == [False, True]
    assert table["holm_p"][0] == pytest.approx(2 * table["p_value"][0])


def test_the_word_file_has_a_front_page_a_body_and_appendices(study, tmp_path):
    study.write(path := tmp_path / "report.docx")
    paragraphs = docx.Document(path).paragraphs
    headings = [x.text for x in paragraphs if x.style.name == "Heading 1"]
    assert [x.text for x in paragraphs[:3]] == ["T & U", "Protocol: P-1", f"Date: {date.today()}"]
    assert headings[:3] == ["Summary", "Primary endpoints", "Subjects"]
    assert headings[headings.index("Methods") + 1] == "Appendix A. Response rates"
    captions = [x.text for x in paragraphs if re.match(r"Figure \d+.*\. Magnitudes", x.text)]
    assert len(captions) == 4
    assert not any("ppl_mix." in x.text for x in paragraphs)
    with zipfile.ZipFile(path) as parts:
        assert parts.read("word/document.xml").count(b"PAGEREF") == len(headings)
        assert b"NUMPAGES" in parts.read("word/footer1.xml")


def test_without_primary_endpoints_no_result_is_singled_out(tmp_path):
    ppl_mix.analyse(simulated_fit().counts, arm="arm").write(tmp_path / "report.html")
    opening = re.search('class="answer">(.*?)</p>', (tmp_path / "report.html").read_text())[1]
    assert "no result is singled out" in opening
    assert "%" not in opening


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ({"parent": "CD4"}, "visit must be one of 'day0', 'day28'"),
        ({"visit": "day28", "antigens": "Env"}, "no setting 'antigens'"),
        ({"visit": "day28", "measure": "boost"}, "needs a baseline_visit and a fit"),
    ],
)
def test_a_faulty_primary_endpoint_is_refused(entry, said):
    with pytest.raises(InputError, match=said):
        ppl_mix.analyse(simulated_fit().counts, arm="arm", primary=[entry])


def test_visits_stand_at_their_times_under_level_labels():
    counts = simulated_fit().counts
    late = counts.query("visit == 'day28'").assign(visit="Week 16", total=lambda x: x["total"] + 1)
    study = ppl_mix.analyse(pd.concat([counts, late], ignore_index=True), arm="arm")
    ax = ppl_mix.plots.trajectories(study, endpoint="IFNg", antigen="Env", parent="CD4")
    np.testing.assert_allclose(ax.get_xticks(), [0, 1, 4])
    assert not any(x.get_rotation() for x in ax.get_xticklabels())


def test_a_table_too_wide_for_the_page_gets_smaller_type_and_keeps_its_words_whole():
    cells = pd.DataFrame("<0.0001", range(2), [f"Difference{k}" for k in range(16)])
    xml = _table_xml(Table("Wide", cells))
    widths = list(map(int, re.findall(r'gridCol w:w="(\d+)"', xml)))
    assert int(re.search(r'w:sz w:val="(\d+)"', xml)[1]) < 17
    assert sum(widths) == pytest.approx(10.29 * 1440, abs=20)
