"""Tables whose columns have types: Parquet, SAS and DataFrames. `r_files` has those of R.

All tables are checked as text, so that one value has one label whatever it was saved as. The text
that is written here loses nothing. The libraries only parse, and evaluate nothing that they read.
"""

import re
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ppl_mix.data.formats import check_size
from ppl_mix.data.labels import as_numbers, label_text
from ppl_mix.errors import InputError, listing, needs_extra

PARQUET = b"PAR1"
_TRANSPORT, _DATA_SET = b"HEADER RECORD*******LIB", bytes(12) + b"\xc2\xea\x81\x60"
SAS_FILE = (_TRANSPORT, _DATA_SET, b"**COMPRESSED**")


def _text(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "b":
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [label_text(level).strip() for level in column.cat.categories]
        if len(set(names)) == len(names):
            return column.cat.rename_categories(names)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)  # as a clock in its own zone showed it
    elif column.dtype.kind == "m":
        column = as_numbers(column)  # days
    text = column.astype(str).mask(column.isna(), "").str.strip()
    if column.dtype.kind != "f":
        return text
    # R and SAS hold whole numbers as floating point, and the subject 7 is not called "7.0".
    long = text.str.contains("e+", regex=False)
    return text.str.removesuffix(".0").mask(long, column[long].map(label_text))


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Write a table as text, with nothing for a missing value. Factors and logicals stay."""
    columns = {
        k: _text(column) for k, (_, column) in enumerate(frame.reset_index(drop=True).items())
    }
    return pd.DataFrame(columns).set_axis([str(name) for name in frame.columns], axis=1)


def text_columns(frame: pd.DataFrame) -> set[str]:
    """Name the columns whose type is text, even if all their values look like numbers.

    A table without any numbers was saved before it was given types.
    """
    if not any(dtype.kind in "fiu" for dtype in frame.dtypes):
        return set()
    return {str(k).strip() for k, x in frame.items() if pd.api.types.infer_dtype(x) == "string"}


def library(name: str, path: Path, kind: str) -> Any:
    """Import a reader that only the extra ``formats`` installs."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(needs_extra(f"Reading the {kind} file {path}", "formats")) from None


def _unpacked_size(column: pa.ChunkedArray) -> int:
    if not pa.types.is_dictionary(column.type):
        return int(column.nbytes)
    lengths = (pc.binary_length(part.dictionary).take(part.indices) for part in column.chunks)
    return sum(pc.sum(each, min_count=0).as_py() for each in lengths)


def _parquet_column(column: pa.ChunkedArray, kind: pa.DataType) -> pd.Series:
    if pa.types.is_dictionary(kind):
        return column.to_pandas()
    if pa.types.is_boolean(kind) and column.null_count:
        return column.to_pandas().astype("boolean")
    if pa.types.is_dictionary(column.type):
        column = column.cast(pa.large_string())
    return column.to_pandas(integer_object_nulls=True)


def parquet_table(raw: bytes, path: Path) -> pd.DataFrame:
    """Read a Parquet file."""
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        about, schema = file.metadata, file.schema_arrow
        size = sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        check_size(path, size, about.num_rows, about.num_columns)
        if nested := [each.name for each in schema if pa.types.is_nested(each.type)]:
            raise InputError(f"In {path}, the cells of {listing(nested)} hold lists or records.")
        # Text stays packed until its size is known: one long name can fill every row.
        table = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=schema.names).read()
        check_size(path, sum(map(_unpacked_size, table.columns)))
        columns = list(map(_parquet_column, table.columns, schema.types))
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path} is not a Parquet file, or is damaged: {error}") from None
    names = [re.sub(r"^__index_level_\d+__$", "", name) for name in schema.names]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def sas_table(raw: bytes, path: Path, encoding: str | None) -> pd.DataFrame:
    """Read a SAS data set or transport file."""
    if not raw.startswith((_TRANSPORT, _DATA_SET)):
        raise InputError(f"Only SAS can read {path}, which PROC CPORT wrote. Use the XPORT engine.")
    if raw.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError(f"{path} holds several SAS data sets. Export each to a file of its own.")
    if (transport := raw.startswith(_TRANSPORT)) and len(raw) % 80:
        raise InputError(f"{path} is damaged: it ends in the middle of a record.")
    pyreadstat = library("pyreadstat", path, "SAS")
    read = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
    with tempfile.TemporaryDirectory() as folder:
        (unpacked := Path(folder, "table")).write_bytes(raw)
        try:
            about = read(str(unpacked), metadataonly=True, encoding=encoding)[1]
            rows = about.number_rows or 0
            size = rows * sum(about.variable_storage_width.values())
            check_size(path, size, rows, about.number_columns)
            frame = read(str(unpacked), encoding=encoding)[0]
        except InputError:
            raise
        except Exception as error:  # the kinds differ between the releases of pyreadstat
            raise InputError(
                f"Cannot read the SAS file {path}: {error}. It may be damaged, or its text may "
                "need an encoding such as --encoding latin1 (or encoding=)."
            ) from None
    return frame
