"""Writes tests/fixtures/tables: Parquet files and workbooks, and what other programs read in them.

The Parquet files come from pyarrow, `datasets` and DuckDB, and the workbooks from openpyxl and
LibreOffice. pyarrow gives the values of the former, and LibreOffice saves the latter as CSV.
"""

import argparse
import datetime as dt
import json
import math
import subprocess
import tempfile
import uuid
import zlib
from decimal import Decimal
from pathlib import Path
from typing import Any

import datasets
import duckdb
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

FOLDER = Path(__file__).resolve().parent.parent / "tests/fixtures/tables"
MOMENT = dt.datetime(2024, 2, 29, 13, 5, 9)
NUMBER_FORMATS = {
    "General": (7, 0.1 + 0.2, -1234.5, 123456789012, True),
    "0.00": (2.675, -0.5, 1e6),
    "000": (7, 1234),
    "#,##0": (0, 1234567.5),
    "0.0%": (0.256,),
    "0.00E+00": (12345.678, 0.00012),
    "#,##0.00;(#,##0.00);\\-": (1234.5, -1234.5, 0),
    '"$"#,##0.00': (-5,),
    "#,##0.00\\ [$€-407]": (1234.5,),
    "0.0#": (1.5, 1.256),
    '0.0,"k"': (12345,),
    "(000) 000-0000": (5551234567,),
    "@": ("007",),
    "yyyy-mm-dd": (MOMENT, dt.date(1900, 3, 1)),
    "dd/mm/yy hh:mm:ss": (MOMENT,),
    "dddd, mmmm d, yyyy": (MOMENT,),
    "d-mmm-yy": (MOMENT,),
    "h:mm AM/PM": (MOMENT.time(), dt.time(0, 30)),
    "[h]:mm": (dt.timedelta(hours=30, minutes=5),),
    "mm:ss.0": (dt.time(0, 1, 2, 500000),),
}


def with_ticks(kind: Any) -> Any:
    """The type with its timestamps as integers, since Python has no year past 9999."""
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(with_ticks(field.type)) for field in kind])
    return pa.int64() if pa.types.is_timestamp(kind) else kind


def moment_text(ticks: int, kind: Any) -> str:
    """The calendar repeats every 400 years."""
    microseconds = ticks * 10**6 // {"ms": 10**3, "us": 10**6, "ns": 10**9}[kind.unit]
    cycles, rest = divmod(microseconds, 146097 * 86400 * 10**6)
    moment = dt.datetime(1970, 1, 1) + dt.timedelta(microseconds=rest)
    return f"{moment.year + 400 * cycles:04}{str(moment)[4:]}{'+00:00' if kind.tz else ''}"


def plain(value: Any, kind: Any) -> Any:
    """A value of pyarrow's, as JSON can hold it. Bytes that are no text become null."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if pa.types.is_timestamp(kind):
        return moment_text(value, kind)
    if pa.types.is_map(kind):
        return {key: plain(item, kind.item_type) for key, item in value}
    if isinstance(value, list):
        return [plain(item, kind.value_type) for item in value]
    if isinstance(value, dict):
        return {field.name: plain(value[field.name], field.type) for field in kind}
    if isinstance(value, bytes):
        return None if b"\0" in value else value.decode()
    if isinstance(value, (dt.date, dt.time, uuid.UUID)):
        return str(value)
    is_huge = isinstance(value, int) and value >= 2**63
    return float(value) if isinstance(value, Decimal) or is_huge else value


def checksum_of(path: Path) -> int:
    """The CRC-32 of the rows as lines of JSON."""
    table = pq.read_table(path)
    row_type = pa.struct(list(table.schema))
    table = table.cast(pa.schema(list(with_ticks(row_type))))
    rows = [plain(row, row_type) for row in table.to_pylist()]
    return zlib.crc32("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in rows).encode())


def every_type() -> Any:
    def column(make: Any, kind: Any = None) -> Any:
        return pa.array([None if i % 7 == 3 else make(i) for i in range(20)], kind)

    def messages(i: int) -> list[dict[str, object]]:
        return [{"role": "user", "content": None if n == 2 else "é" * n} for n in range(i % 4)]

    return pa.table(
        {
            "text": column(lambda i: f"café {i // 3}\n"),
            "messages": column(messages),
            "truth": column(lambda i: i % 3 == 0),
            "whole": column(lambda i: (-7) ** i),
            "unsigned": column(lambda i: 2**32 - 1 - i, pa.uint32()),
            "real": column(lambda i: i / 3 if i else math.nan, pa.float32()),
            "price": column(lambda i: Decimal(i * 37 - 200) / 100, pa.decimal128(30, 2)),
            "day": column(lambda i: dt.date(1960 + i, 2, 28)),
            "moment": column(lambda i: MOMENT - dt.timedelta(days=2000 * i, microseconds=i)),
            "counts": column(
                lambda i: [("a", [i]), ("b", [])], pa.map_("str", pa.list_(pa.int8()))
            ),
            "image": column(lambda i: b"\x89PNG\0"),
        }
    )


def write_parquet_files() -> None:
    table = every_type()
    small: dict[str, object] = {"store_schema": False, "write_statistics": False}
    pages: dict[str, object] = {
        "data_page_size": 16,
        "write_batch_size": 8,
        "write_page_checksum": True,
    }
    pq.write_table(table, FOLDER / "groups.parquet", row_group_size=12, **small)
    pq.write_table(table, FOLDER / "v2.parquet", data_page_version="2.0", **small, **pages)
    for codec in ("none", "gzip", "brotli", "zstd", "lz4"):
        options = small | pages | {"compression": codec, "use_dictionary": False}
        pq.write_table(table.select(range(3)), FOLDER / f"{codec}.parquet", **options)
    encodings = {
        "text": "DELTA_BYTE_ARRAY",
        "messages.list.element.content": "DELTA_LENGTH_BYTE_ARRAY",
        "whole": "DELTA_BINARY_PACKED",
        "real": "BYTE_STREAM_SPLIT",
    }
    longer = pa.concat_tables([table.select(range(6))] * 15)
    options = small | {"use_dictionary": False, "column_encoding": encodings}
    pq.write_table(longer, FOLDER / "delta.parquet", **options)
    duckdb.from_arrow(table).project("*, md5(text)::UUID AS id").to_parquet(
        str(FOLDER / "duckdb.parquet")
    )
    label = datasets.ClassLabel(names=["cat", "the dog"])
    rows = {"text": ["purr", "woof", "moo"], "label": [0, 1, -1], "tags": [[1, 0], [], [1]]}
    features = {"text": datasets.Value("string"), "label": label, "tags": [label]}
    labelled = datasets.Dataset.from_dict(rows, datasets.Features(features))
    labelled.to_parquet(FOLDER / "labels.parquet")


def write_workbooks(scratch: Path) -> None:
    book = openpyxl.Workbook()
    book.active.title = "Cover"
    book.active.append(["Filled in by the front desk"])
    sheet = book.create_sheet("Data")
    for row in (["Values as they are shown"], [], ["question", "answer"]):
        sheet.append(row)
    sheet.append(['two\nlines, "quoted" & <tagged>', " café "])
    sheet.append([])
    for number_format, values in NUMBER_FORMATS.items():
        for value in values:
            sheet.append([f"in {number_format}", value])
            sheet.cell(sheet.max_row, 2).number_format = number_format
    sums = book.create_sheet("Sums #2")
    for row in (["prompt", "completion"], ["six sevens", "=6*7"], ["joined", '="a"&"b"']):
        sums.append(row)
    book.save(FOLDER / "openpyxl.xlsx")
    as_shown = "csv:Text - txt - csv (StarCalc):44,34,76,1,,1033,false,true,true,false,false,2"
    for kind in ("xlsx", as_shown):
        command = ["soffice", "--headless", "--convert-to", kind, "--outdir", str(scratch)]
        subprocess.run([*command, FOLDER / "openpyxl.xlsx"], check=True, capture_output=True)
    (FOLDER / "libreoffice.xlsx").write_bytes((scratch / "openpyxl.xlsx").read_bytes())
    (FOLDER / "shown.csv").write_bytes((scratch / "openpyxl-Data.csv").read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", type=Path, help="a folder of apache/parquet-testing's files")
    others = parser.parse_args().others
    FOLDER.mkdir(exist_ok=True)
    write_parquet_files()
    with tempfile.TemporaryDirectory() as scratch:
        write_workbooks(Path(scratch))
    checksums = {
        kind: {
            path.name: checksum_of(path)
            for path in sorted(folder.glob("*.parquet"))
            if path.name != "labels.parquet"
        }
        for kind, folder in (("ours", FOLDER), ("others", others))
    }
    (FOLDER / "checksums.json").write_text(json.dumps(checksums, indent=1) + "\n")


if __name__ == "__main__":
    main()
