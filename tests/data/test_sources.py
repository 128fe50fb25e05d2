"""Several files, the names of sample files, and tables of samples."""

import pandas as pd
import pytest

import ppl_mix
from ppl_mix import InputError, read_counts
from ppl_mix.trial.lab_files import lab_files

PATTERN = "{subject} {visit}_{antigen}.fcs"
NAMES = ["001 D0_UNS", "001 D0_Ag85B", "002 D14_UNS", "002 D14_Ag85B"]
ARMS = pd.DataFrame({"subject": ["001", "002"], "arm": ["vaccine", "placebo"]})


def export(names=NAMES, column="Sample"):
    table = pd.DataFrame({column: [f"{k + 11}: {name}.fcs" for k, name in enumerate(names)]})
    return table.assign(**{"CD4 | Count": 9000, "CD4/IL2 | Count": range(len(names))})


def rows(counts, *names):
    return sorted(map(tuple, counts[list(names)].to_numpy()))


@pytest.mark.parametrize("pattern", [PATTERN, "{subject} {visit}_{antigen}", "{}: " + PATTERN])
@pytest.mark.parametrize("column", ["Sample", "", "$FIL"])
def test_a_pattern_gives_the_subject_visit_and_antigen(tmp_path, column, pattern):
    export(column=column).to_csv(tmp_path / "lab.csv", index=False)
    counts = read_counts(tmp_path / "lab.csv", sample_pattern=pattern)
    assert rows(counts, "count", "subject", "visit", "stimulated") == [
        (0, "001", "D0", 0),
        (1, "001", "D0", 1),
        (2, "002", "D14", 0),
        (3, "002", "D14", 1),
    ]


def test_a_name_that_fits_in_two_ways_is_read_like_the_others():
    counts = read_counts(export([*NAMES, "001 D0_ESAT6_CFP10"]), sample_pattern=PATTERN)
    assert rows(counts.query("count == 4"), "visit", "antigen") == [("D0", "ESAT6_CFP10")]


@pytest.mark.parametrize(
    ("names", "pattern", "message"),
    [
        (NAMES, None, "--sample-pattern .* --samples"),
        ([*NAMES, "beads"], PATTERN, "'Sample', row 4: '15: beads.fcs' does not fit"),
        (NAMES, "{subject}-{antigen}", "No column .* first name is '11: 001 D0_UNS.fcs'"),
        (["P_1_UNS", "P_1_Env"], "{subject}_{antigen}", "more than one way"),
        (NAMES, "{subject}{visit}", "text between its fields"),
        (NAMES, "{subject} {subject}", "twice"),
        (NAMES, "(.*) (.*)", "braces"),
        (["_" * 200], "_".join(f"{{f{k}}}" for k in range(12)) + "x", "No column"),
    ],
)
def test_a_pattern_never_guesses(names, pattern, message):
    with pytest.raises(InputError, match=message):
        read_counts(export(names), sample_pattern=pattern)


@pytest.mark.parametrize(
    "arms",
    [
        ARMS,
        ARMS.iloc[[1, 0, 0]],
        ARMS.rename(columns={"subject": "PTID"}),
        ARMS.assign(subject=[1, 2]),
        ARMS.assign(arm=pd.Categorical(ARMS["arm"], ["vaccine", "placebo"])),
    ],
)
def test_the_arms_come_from_a_second_table(arms):
    counts = read_counts(export(), sample_pattern=PATTERN, samples=arms)
    assert set(rows(counts, "subject", "arm")) == {("001", "vaccine"), ("002", "placebo")}


def test_a_table_of_samples_can_say_everything_and_another_the_arms():
    samples = pd.DataFrame({"File name": [f"{name}.fcs" for name in NAMES]})
    samples = samples.assign(subject=["001", "001", "002", "002"], stim=["UNS", "Ag85B"] * 2)
    counts = read_counts(export(), samples=[samples[::-1], ARMS])
    assert rows(counts, "count", "stimulated", "arm")[1:3] == [(1, 1, "vaccine"), (2, 0, "placebo")]
    with pytest.raises(InputError, match=r"no row for '14: 002 D14_Ag85B.fcs', in row 3"):
        read_counts(export(), samples=samples[:3])


def test_a_map_of_several_plates_may_name_each_samples_file(tmp_path):
    for k in (1, 2):
        export(["A1", "A2"]).assign(**{"CD4 | Count": k * 100}).to_csv(tmp_path / f"p{k}.csv")
    plates = pd.DataFrame({"plate": ["p1", "p1", "p2", "p2"], "sample": ["A1.fcs", "A2.fcs"] * 2})
    plates = plates.assign(subject=["a", "a", "b", "b"], stim=["UNS", "Env"] * 2)
    counts = read_counts(sorted(tmp_path.iterdir()), samples=plates)
    assert set(rows(counts, "subject", "total")) == {("a", 100), ("b", 200)}


def test_unmatched_rows_on_either_side_are_reported_and_none_is_lost():
    with pytest.warns(UserWarning, match="'00[23]'") as said:
        counts = read_counts(export(), sample_pattern=PATTERN, samples=ARMS.replace("002", "003"))
    assert "no row for '002'" in str(said[0].message)
    assert "nothing for 1 row of" in str(said[1].message)
    assert list(counts["arm"].isna()) == [False, False, True, True]


def test_subjects_that_differ_in_their_zeros_do_not_share_an_arm():
    table = export([*NAMES, "1 D0_UNS", "1 D0_Ag85B"])
    with pytest.warns(UserWarning, match="no row for '1'|differ only in spelling"):
        counts = read_counts(table, sample_pattern=PATTERN, samples=ARMS)
    assert counts.query("subject == '1'")["arm"].isna().all()


@pytest.mark.parametrize(
    ("arms", "message"),
    [
        (ARMS.assign(subject="001"), "rows for '001' disagree"),
        (ARMS.rename(columns={"subject": "who"}), "shares no column"),
        (ARMS.assign(subject=["a", "b"]), "No row of the data matches"),
    ],
)
def test_a_table_that_cannot_be_joined_is_refused(arms, message):
    with pytest.raises(InputError, match=message):
        read_counts(export(), sample_pattern=PATTERN, samples=arms)


def test_a_labs_files_give_back_the_trial_however_each_was_saved(tmp_path):
    trial = ppl_mix.simulate_whole_trial(6, subsets=3, seed=1)
    first, second, arms = lab_files(trial).values()
    first.to_excel(tmp_path / "a.xlsx", index=False)
    second = second.iloc[:, ::-1].rename(columns={"Sample": "SAMPLE"})
    second.to_csv(tmp_path / "b.csv", index=False, sep=";", decimal=",")
    counts = read_counts(sorted(tmp_path.iterdir()), sample_pattern=PATTERN, samples=arms)
    wells = counts.drop_duplicates(["Sample", "file", "parent", "subset"])
    same = ["stimulated", "total", "arm", "count"]
    found, true = rows(wells, *same), rows(trial, *same)
    assert [x[:3] for x in found] == [x[:3] for x in true]
    # FlowJo's two significant digits are within 5%, or one cell.
    assert [x[3] for x in found] == pytest.approx([x[3] for x in true], rel=0.05, abs=1)
    assert counts.groupby("file")["subject"].nunique().to_dict() == {"a.xlsx": 3, "b.csv": 3}


def test_files_may_hold_different_gates_or_only_the_controls():
    cd8 = export().rename(columns=lambda name: name.replace("CD4", "CD8"))
    with pytest.warns(UserWarning, match="lacks 'CD[48] "):
        counts = read_counts([export(), cd8], sample_pattern=PATTERN)
    assert rows(counts, "parent", "count") == [(x, k) for x in ("CD4", "CD8") for k in range(4)]
    apart = read_counts([export()[::2], export()[1::2]], sample_pattern=PATTERN)
    assert rows(apart, "count", "stimulated") == [(0, 0), (1, 1), (2, 0), (3, 1)]


def test_an_error_names_its_file_and_no_file_counts_twice(tmp_path):
    export().to_csv(good := tmp_path / "a.csv", index=False)
    export().astype(str).replace("2", "x").to_csv(bad := tmp_path / "b.csv", index=False)
    with pytest.raises(InputError, match=r"line 4 of b\.csv: 'x' is not a number"):
        read_counts([good, bad], sample_pattern=PATTERN)
    with pytest.raises(InputError, match="hold the same table"):
        read_counts([good, good], sample_pattern=PATTERN)
    overlapping = read_counts([export(), export()[:2]], sample_pattern=PATTERN)
    with pytest.raises(InputError, match="differ in 'file'"):
        ppl_mix.TrialModel(overlapping)


def test_a_mixed_model_takes_several_files_and_a_table_of_subjects(tmp_path):
    (tmp_path / "a.csv").write_text("id,y,x\n1,0.5,1\n1,1.5,2\n")
    (tmp_path / "b.csv").write_text("X;Y;ID\n1;2,25;2\n")
    (tmp_path / "ages.csv").write_text("ID;age\n2;40,5\n1;31\n")
    declared = ppl_mix.Declaration(formula="y ~ x + age + (1 | id)", samples=tmp_path / "ages.csv")
    table = declared.read([tmp_path / "a.csv", tmp_path / "b.csv"])
    assert rows(table, "id", "y", "age") == [(1, 0.5, 31), (1, 1.5, 31), (2, 2.25, 40.5)]
