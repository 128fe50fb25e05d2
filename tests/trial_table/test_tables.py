"""How a whole trial's table is understood: wells, controls, declarations and mistakes."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import ppl_mix
from ppl_mix import FitWarning, InputError, TrialModel
from tests.trial.support import DAY0, quiet_fit, small_trial

SHORT = {"draws": 20, "tune": 20, "chains": 1}


def repeated(table):
    """List the control under each antigen, as many labs do."""
    control, antigens = table[table["stimulated"] == 0], table.query("stimulated == 1")["antigen"]
    copies = [control.assign(antigen=name) for name in antigens.unique()]
    return pd.concat([table[table["stimulated"] == 1], *copies], ignore_index=True)


def wells(table, **options):
    return TrialModel(table, **options).spec.structure.wells.sum()


def test_a_control_counts_once_however_it_is_listed():
    table = small_trial()
    once, again = (quiet_fit(TrialModel(x), **SHORT) for x in (table, repeated(table)))
    assert wells(table) == wells(repeated(table)) == 36
    pd.testing.assert_frame_equal(once.responders(), again.responders())
    assert len(again.counts) == len(repeated(table))


def test_controls_with_other_counts_are_other_wells():
    table = repeated(small_trial())
    table.loc[(table["stimulated"] == 0) & (table["antigen"] == "B"), "total"] += 1
    assert wells(table) == 48


def control_cells(table):
    coded = TrialModel(table).spec.structure.coded
    return coded.pooled("count")[:, -1].sum(), coded.pooled("total")[:, -1].sum()


def test_partial_listings_of_a_control_are_still_one_well():
    table = small_trial(antigens=3)
    listed = repeated(table).query(
        "not (antigen == 'A' and parent == 'CD8' or antigen == 'B' and parent == 'CD4')"
    )
    assert control_cells(listed) == control_cells(table)


def test_unlabelled_replicate_controls_are_told_by_their_totals_when_a_row_is_missing():
    table = small_trial(parents=1, subsets=3)
    table["total"] = table.groupby(["subject", "visit", "antigen"])["total"].transform("max")
    table = pd.concat(
        [table, table.query("stimulated == 0").assign(total=lambda x: x["total"] + 9)]
    )
    listed = repeated(table)
    assert control_cells(listed.drop(listed.query("stimulated == 0").index[0])) == control_cells(
        table
    )


def test_labelled_replicates_are_two_wells_even_with_equal_counts():
    table = small_trial().assign(well=1)
    assert wells(pd.concat([table, table.query("stimulated == 0").assign(well=2)])) == 48


def test_numbered_controls_get_a_column_well_and_stay_two_wells():
    table = small_trial(visits=1, parents=1).drop(columns=["visit", "parent", "stimulated"])
    second = table.query("antigen == 'negctrl'").assign(
        antigen="negctrl 2", total=lambda x: x["total"] + 7
    )
    counts = ppl_mix.read_counts(pd.concat([table.replace("negctrl", "negctrl 1"), second]))
    assert set(counts.query("stimulated == 0")["well"]) == {"negctrl 1", "negctrl 2"}
    assert wells(counts) == 24
    assert len(ppl_mix.ResponderModel(counts.query("antigen == 'A'")).spec.coded.count) == 36


def test_missing_wells_antigens_and_parents_are_ordinary():
    table = small_trial(ragged=True)
    table = table[~((table["subject"] == "s4") & (table["parent"] == "CD8"))]
    result = quiet_fit(TrialModel(table, known_negative=DAY0), **SHORT)
    keys = ["subject", "visit", "antigen", "parent", "subset"]
    measured = table.query("stimulated == 1")[keys].drop_duplicates()
    assert len(result.responders().merge(measured)) == len(result.responders()) == len(measured)
    assert list(result.responders()) == [
        *keys,
        "prob",
        "q_value",
        "responder",
        "known_negative",
        "evidence",
    ]
    assert any("lack control cells" in message for message in result.warnings)


def test_columns_have_their_usual_names_or_those_given():
    table = small_trial()
    usual = table.rename(columns={"visit": "VISITNO", "parent": "TCELLSUBSET", "antigen": "Stim"})
    odd = table.rename(columns={"visit": "when", "parent": "lineage"})
    with pytest.raises(InputError, match=r"differ in 'when', 'lineage'.*--visit"):
        TrialModel(odd)
    models = [
        TrialModel(table, known_negative=DAY0),
        TrialModel(usual, known_negative={"VISITNO": "day0"}),
        TrialModel(odd, known_negative=DAY0, columns={"visit": "when", "parent": "lineage"}),
    ]
    first, *others = (quiet_fit(model, **SHORT).responders() for model in models)
    assert all(first.equals(other) for other in others)


def test_a_columns_storage_type_does_not_change_the_model():
    table = small_trial().assign(visit=lambda x: x["visit"].map({"day0": 0, "day28": 28}))
    found = [
        quiet_fit(
            TrialModel(table.astype({"visit": kind}), known_negative={"visit": value}), **SHORT
        )
        for kind, value in [(int, "0"), (float, 0), (str, 0.0), ("category", [0])]
    ]
    assert all(x.responders()["prob"].equals(found[0].responders()["prob"]) for x in found)


@pytest.mark.parametrize("kind", ["datetime64[ns]", str])
def test_a_visit_can_be_declared_by_its_date(kind):
    dates = {"day0": "2024-01-01 00:00:00", "day28": "2024-01-29 00:00:00"}
    table = small_trial().replace(dates).astype({"visit": kind})
    model = TrialModel(table, known_negative={"visit": "2024-01-01"})
    assert model.spec.structure.coded.declared.mean() == 0.5


def test_negatives_can_be_a_column_and_all_conditions_must_hold():
    table = small_trial().assign(clean=lambda x: (x["visit"] == "day0") & (x["antigen"] == "A"))
    by_column, by_values = (
        TrialModel(table, known_negative=x).spec.structure
        for x in ("clean", DAY0 | {"antigen": "A"})
    )
    assert np.array_equal(by_column.coded.declared, by_values.coded.declared)
    assert by_column.shifted.any(axis=1).tolist() == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known_negative": {"visit": "day1"}}, "no row has 'day1' in 'visit'.*'day0'"),
        ({"known_negative": {"visist": "day0"}}, "'visist'.*'visit'"),
        ({"known_negative": {"visit": ["day0", "day28"]}}, "nothing to call"),
        ({"known_negative": {"subset": "c0"}}, "all of their subsets"),
        ({"known_negative": "visit"}, "neither true nor false"),
        ({"known_negative": "day0"}, "COL=VALUE"),
        ({"known_negative": {"visit": "day0,day28"}}, "repeat --known-negative"),
        ({"known_negative": ["day0"]}, "must be a dict"),
        ({"positive_control": "CEF"}, "No stimulation is called 'CEF'"),
        ({"positive_control": ["A", "B"]}, "only positive controls"),
        ({"columns": {"time": "visit"}}, "No column has the part 'time'"),
        ({"priors": {"gamma": pm.Normal.dist()}}, "gamma"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        TrialModel(small_trial(), **options)


def test_controls_that_belong_to_no_stimulated_sample_are_refused():
    table = small_trial()
    with pytest.raises(InputError, match="No sample has both"):
        TrialModel(table.assign(visit=table["visit"].where(table["stimulated"] == 1, "other")))


def test_a_missing_visit_is_refused_by_row():
    table = small_trial()
    table.loc[7, "visit"] = None
    with pytest.raises(InputError, match=r"7.*the visit is missing"):
        TrialModel(table)


def test_positive_controls_stay_out_of_the_fit():
    table = small_trial(antigens=3)
    without = quiet_fit(TrialModel(table.query("antigen != 'C'")), **SHORT).responders()
    for model in TrialModel(table.replace("C", "SEB")), TrialModel(table, positive_control="c"):
        assert quiet_fit(model, **SHORT).responders().equals(without)
    assert wells(table.replace("C", "SEB"), positive_control=False) == 48


def test_a_subset_without_cells_is_set_aside_and_listed():
    table = small_trial()
    table.loc[table["parent"] == "CD4", "count"] = 0
    result = quiet_fit(TrialModel(table, known_negative=DAY0), **SHORT)
    assert list(result.set_aside) == ["CD4 / c0", "CD4 / c1"]
    for by in (None, ["parent"], ["antigen", "parent"]):
        calls = result.responders(by=by).query("parent == 'CD4'")
        assert len(calls) and not calls[["prob", "responder"]].to_numpy().any()
    assert len(result.subjects()) == 48


@pytest.mark.parametrize(
    "options", [{"response": "stimulated + later"}, {"baseline": "antigen"}, {"replicates": True}]
)
def test_a_model_of_one_antigen_counts_a_shared_control_once(options):
    table = small_trial(parents=1, visits=1)
    table = repeated(table).assign(later=lambda x: (x["antigen"] == "B") * x["stimulated"])
    with pytest.warns(FitWarning, match="12 rows repeat a control well"):
        model = ppl_mix.ResponderModel(table, **{"replicates": "antigen"} | options)
    assert (model.spec.coded.stimulated == 0).sum() == 12
    assert len(quiet_fit(model, **SHORT).net_responses()) == 12
