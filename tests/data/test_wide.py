"""Wide tables, sheets, long exports and spots: each layout gives back the trial that it holds."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ppl_mix import InputError, read_counts

SUBJECTS = ["007", "7a", "NA", "Zoë", "1e3", "=1+1", "a, b", 'the "x"', "None", "1.10", "TRUE"]
VISITS = [["1.1", "1.10"], ["Day 0", "Day 14"], ["None", "NA 2"], ["01", "1"]]
ANTIGENS = ["N", "F", "T", "Env 1", "Con B", "Pep-", "β", "E1,E2"]
SUBSETS = ["IFNg+", "IL-2", "TNF\u03b1", "IL17a or IL22", "4-1BB"]
KEYS = ["subject", "visit", "antigen", "parent", "subset", "count", "total"]
WELL = KEYS[:3]


def trial(rng):
    levels = [
        rng.choice(SUBJECTS, 3, replace=False),
        VISITS[rng.integers(len(VISITS))],
        ["Unstim", *rng.choice(ANTIGENS, 2, replace=False)],
        ["CD4", "CD8"],
    ]
    table = pd.MultiIndex.from_product(levels, names=KEYS[:4]).to_frame(index=False)
    table["total"] = rng.choice(np.arange(20_000, 90_000), len(table), replace=False)
    table = table.merge(pd.DataFrame({"subset": rng.choice(SUBSETS, 2, False)}), how="cross")
    return table.assign(count=rng.integers(0, 400, len(table)))


def spread(table, index, name, values="count"):
    named = table.assign(name=[name.format(**row) for row in table.to_dict("records")])
    named = named.drop_duplicates([*index, "name"])
    return named.pivot(index=index, columns="name", values=values).rename_axis(columns=None)


def paired(table):
    control = table[table["antigen"] == "Unstim"].drop(columns="antigen")
    on = ["subject", "visit", "parent", "subset"]
    return [table[table["antigen"] != "Unstim"].merge(control, on=on, suffixes=("", "_bg"))], {}


def tidy(table):
    names = table.loc[table["antigen"] != "Unstim", ["antigen"]].drop_duplicates()
    control = table[table["antigen"] == "Unstim"].drop(columns="antigen").merge(names, how="cross")
    stimulated = table[table["antigen"] != "Unstim"]
    return [pd.concat([control.assign(stimulated=0), stimulated.assign(stimulated=1)])], {}


def by_gate(table, subset, parent):
    columns = [spread(table, WELL, parent, "total"), spread(table, WELL, subset)]
    return pd.concat(columns, axis=1).reset_index()


def by_sample(table):
    names = {"count": "{antigen}|{parent}|{subset}", "total": "{antigen}|{parent}|total"}
    columns = [spread(table, KEYS[:2], name, values) for values, name in names.items()]
    return [pd.concat(columns, axis=1).reset_index()], {"column_pattern": names["count"]}


def populations(table):
    wide = by_gate(table, "T/{parent}/{subset}", "T/{parent}")
    return [wide.melt(WELL, var_name="Population", value_name="Count")], {}


def sheets(table):
    return [own for _, own in table.groupby("parent")], {}


LAYOUTS = {
    "mimosa": lambda table: ([table], {}),
    "tidy": tidy,
    "paired": paired,
    "flowjo": lambda x: ([by_gate(x, "T/{parent}/{subset} | Count", "T/{parent} | Count")], {}),
    "populations": populations,
    "a row for each well": lambda x: (
        [by_gate(x, "{parent}.{subset}...Count", "{parent}...Count")],
        {"column_pattern": "{parent}.{subset}...Count"},
    ),
    "a row for each sample": by_sample,
    "sheets": sheets,
}


def workbook(path, tables):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        sheet = book.create_sheet(name)
        for row in [list(table), *table.to_numpy().tolist()]:
            sheet.append(row)
            for cell in sheet[sheet.max_row]:
                cell.data_type = "s" if isinstance(cell.value, str) else cell.data_type
    book.save(path)
    return path


def saved(tables, folder, way):
    if way == 0 or len(tables) > 1:
        return workbook(folder / "lab.xlsx", {f"part {k}": x for k, x in enumerate(tables)})
    options = [
        {"encoding": "utf-8-sig", "lineterminator": "\r\n"},
        {"encoding": "utf-16", "sep": "\t"},
        {"sep": ";"},
    ]
    tables[0].to_csv(folder / "lab.csv", index=False, **options[way - 1])
    return folder / "lab.csv"


def wells(counts):
    counts = counts.assign(antigen=counts["antigen"].mask(counts["stimulated"] == 0, "Unstim"))
    return sorted(set(map(tuple, counts[KEYS].astype(str).to_numpy())))


@pytest.mark.warns(maybe="differ only in spelling")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_back_its_counts_and_its_awkward_labels(layout, tmp_path):
    for seed in range(12):
        rng = np.random.default_rng([seed, len(layout)])
        table = trial(rng)
        tables, options = LAYOUTS[layout](table)
        tables = [each.sample(frac=1.0, random_state=seed) for each in tables]
        counts = read_counts(saved(tables, tmp_path, seed % 4), **options)
        assert wells(counts) == wells(table.assign(stimulated=1)), seed


def boolean_export():
    names = [f"{p}.G{g}T{t}...Count" for p in ("CD4", "CD8") for g in SIGNS for t in SIGNS]
    cells = np.tile([[3, 5, 7, 9000], [30, 50, 7, 8000]], 2)
    return pd.DataFrame(cells, columns=names).assign(Donor="a", Stimulation=["DMSO", "Env"])


SIGNS = "pos", "neg"


def test_a_refusal_proposes_the_pattern_and_a_parent_is_the_sum_of_its_subsets():
    with pytest.raises(InputError, match="--column-pattern") as refusal:
        read_counts(boolean_export())
    pattern = str(refusal.value).split('"')[-2]
    counts = read_counts(boolean_export(), column_pattern=pattern)
    assert counts.groupby("stimulated")["total"].unique().explode().tolist() == [9015, 8087]
    assert set(counts["parent"]) == {"CD4", "CD8"} and counts["subset"].nunique() == 4


def test_a_pattern_that_fits_nothing_or_reads_two_columns_alike_is_refused():
    with pytest.raises(InputError, match="No column of numbers has a name that fits"):
        read_counts(boolean_export(), column_pattern="{parent}:{subset}")
    with pytest.raises(InputError, match="alike"):
        read_counts(boolean_export(), column_pattern="{}.{subset}...Count")


def test_sheets_that_each_hold_a_parent_are_told_apart(tmp_path):
    table = trial(np.random.default_rng(1)).assign(visit="V1").drop_duplicates(KEYS[:5])
    tables = {name: own.drop(columns="parent") for name, own in table.groupby("parent")}
    counts = read_counts(workbook(tmp_path / "lab.xlsx", tables))
    assert wells(counts.rename(columns={"sheet": "parent"})) == wells(table.assign(stimulated=1))


def test_a_blank_count_is_a_missing_well_that_is_listed(tmp_path):
    text = "ptid,stim,subset,count,total\na,DMSO,x,3,900\na,Env,x,,800\na,Gag,x,9,700\nb,,,,\n"
    (tmp_path / "lab.csv").write_text(text)
    with pytest.warns(UserWarning, match="blank in 2 lines.*: 3, 5"):
        assert list(read_counts(tmp_path / "lab.csv")["count"]) == [3, 9]


@pytest.mark.parametrize(("style", "factor"), [(r"0.000\%", 100), ('0.000"%"', 100), ("0.000%", 1)])
def test_excels_percent_sign_multiplies_only_where_it_does_in_excel(style, factor, tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["subject", "subset", "stim", "total", "percent"])
    for antigen, count, total in (("DMSO", 3, 52000), ("Env", 41, 48000)):
        sheet.append(["p1", "IL2", antigen, total, factor * count / total])
        sheet.cell(sheet.max_row, 5).number_format = style
    book.save(tmp_path / "lab.xlsx")
    assert list(read_counts(tmp_path / "lab.xlsx")["count"]) == [3, 41]


def of_names(*names, **more):
    table = pd.DataFrame({"subject": "a", "subset": "x", "antigen": names, "total": 900})
    return table.assign(count=range(len(names)), **more)


def test_a_control_is_matched_by_its_whole_name():
    counts = read_counts(of_names("Pep-", "Pep", "Pep+"), control="Pep-")
    assert counts.query("stimulated == 1")["antigen"].tolist() == ["Pep", "Pep+"]
    assert set(counts.query("stimulated == 0")["count"]) == {0}


@pytest.mark.parametrize("column", ["parent", "arm"])
def test_two_spellings_of_any_label_get_a_warning(column):
    table = pd.concat([of_names("DMSO", "Env", **{column: x}) for x in ("Placebo", "placebo")])
    with pytest.warns(UserWarning, match=f"In '{column}', .* differ only in spelling"):
        assert read_counts(table)[column].nunique() == 2


def test_labels_that_are_numbers_stay_numbers_if_nothing_is_lost(tmp_path):
    table = pd.concat([of_names("DMSO", "Env", visit=x, arm="None") for x in ("1", "1.5")])
    table.to_csv(tmp_path / "lab.csv", index=False)
    counts = read_counts(tmp_path / "lab.csv")
    assert list(counts["visit"].unique()) == [1.0, 1.5] and set(counts["arm"]) == {"None"}


PLATE = "donor,cells,medium 1,medium 2,CEF 1,CEF 2\na,200000,1,3,TNTC,>450\nb,250000,0,2,500,40\n"


def test_replicates_of_spots_may_be_columns_and_a_dense_well_is_a_lower_bound():
    plate = pd.read_csv(io.StringIO(PLATE))
    counts = read_counts(plate, column_pattern="{antigen} {well}", upper_limit=500)
    cef = counts.query("stimulated == 1")
    assert list(cef["count"]) == [500, 450, 500, 40]
    assert list(cef["censored"]) == [True, True, True, False]
    assert list(cef["total"]) == [200_000] * 2 + [250_000] * 2
    assert set(counts["unit"]) == {"spots per million cells"}
    bare = read_counts(plate.drop(columns="cells"), column_pattern="{antigen} {well}")
    assert set(bare["unit"]) == {"spots per well"} and bare["censored"].sum() == 2


def test_a_fluorospots_colours_are_subsets():
    table = of_names("medium", "CEF").drop(columns=["subset", "total"])
    table = table.merge(pd.DataFrame({"analyte": ["IFNg", "IL2"]}), how="cross")
    counts = read_counts(table.rename(columns={"count": "SFU"}))
    assert set(counts["subset"]) == {"IFNg", "IL2"} and set(counts["unit"]) == {"spots per well"}


def test_only_replicates_are_wells_and_an_antigens_name_may_have_spaces():
    names = ["Donor", "Plate no", "Medium 1", "Medium 2", "SARS S 1", "SARS N 1", "SARS S mean"]
    plate = pd.DataFrame([["d1", 7, 2, 4, 100, 3, 100], ["d2", 7, 1, 3, 50, 6, 50]], columns=names)
    counts = read_counts(plate, column_pattern="{antigen} {well}").query("stimulated == 1")
    assert counts.groupby("antigen")["count"].sum().to_dict() == {"SARS N": 9, "SARS S": 150}
    with pytest.raises(InputError, match="'ND' is not a number"):
        read_counts(plate.assign(**{"Env 1": ["ND", 9]}), column_pattern="{antigen} {well}")
    with pytest.raises(InputError, match=r"\{antigen\}\{well:d\}"):
        read_counts(plate)
