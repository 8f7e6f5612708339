"""How long the command line takes to read each format, at a quarter of the rows and at all.

    python -m benchmarks.files FOLDER

Writes a panel of five columns into FOLDER in each format that is not there yet, which takes a
few minutes, and then reads every file in it. `--only` limits both to some suffixes.
"""

from __future__ import annotations

import argparse
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import rdata

from hdfe_iols._cli.files import ReadOptions, Wanted, read_table

ROWS = (250_000, 1_000_000)
WANTED = Wanted(["y", "x", "firm", "year", "region"], labels={"firm", "year", "region"})


def panel(rows: int) -> pd.DataFrame:
    """Four columns of numbers and one of text."""
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": random.exponential(size=rows).round(4),
            "x": random.normal(size=rows).round(4),
            "firm": np.arange(rows, dtype=np.int32) // 10,
            "year": 2000 + np.arange(rows, dtype=np.int32) % 10,
            "region": random.choice(["north", "south", "west"], rows).astype(object),
        }
    )


def write_xlsx(data: pd.DataFrame, path: Path) -> None:
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in (data.columns, *data.itertuples(index=False)):
        sheet.append(list(row))
    book.save(path)


def write_ods(data: pd.DataFrame, path: Path) -> None:
    """As plain XML, since odfpy would hold an object for every cell."""

    def cell(value: object) -> str:
        kind = "string" if isinstance(value, str) else f'float" office:value="{value}'
        return (
            f'<table:table-cell office:value-type="{kind}">'
            f"<text:p>{value}</text:p></table:table-cell>"
        )

    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        with book.open("content.xml", "w") as xml:
            xml.write(b'<office:document-content><table:table table:name="panel">')
            for row in (data.columns, *data.itertuples(index=False)):
                xml.write(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>".encode())
            xml.write(b"</table:table></office:document-content>")


WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "zip": lambda data, path: data.to_csv(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "dta": lambda data, path: data.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "rds": lambda data, path: rdata.write_rds(path, data.astype({"region": "string[python]"})),
    "xlsx": write_xlsx,
    "ods": write_ods,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", metavar="SUFFIX")
    arguments = parser.parse_args()
    arguments.folder.mkdir(exist_ok=True)
    for suffix, write in WRITERS.items():
        for rows in ROWS:
            path = arguments.folder / f"{rows:07}.{suffix}"
            if suffix in (arguments.only or WRITERS) and not path.exists():
                write(panel(rows), path)
    for path in sorted(arguments.folder.iterdir(), key=lambda path: (path.suffix, path.name)):
        if arguments.only is None or path.suffix[1:] in arguments.only:
            started = time.perf_counter()
            data = read_table(path, WANTED, ReadOptions(), lambda line: None)
            print(f"{path.suffix:10} {len(data):9,} rows {time.perf_counter() - started:6.2f} s")


if __name__ == "__main__":
    main()
