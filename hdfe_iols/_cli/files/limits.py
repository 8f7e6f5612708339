"""The sizes beyond which a file is refused, so that none can exhaust memory or the disk."""

from __future__ import annotations

from hdfe_iols._errors import InputError

MB = 10**6

# Room for tens of thousands of columns, or for a region's outline in a column that is not used.
LINE_BYTES = 8 * MB
# Stata allows 120,000 variables, and no other program for tables allows more.
COLUMNS = 120_000
# A spreadsheet's own limit. It binds only the columns used, which hold numbers or labels.
CELL_CHARACTERS = 32_767
# calamine's own limit on the rectangle that holds a sheet's values, and what a cell of it takes.
SHEET_CELLS = 100_000_000
SHEET_CELL_BYTES = 32

# Tables shrink by a factor of 3 to 30 when compressed, so a far higher one marks a file that is
# made of repeats. A limit on the factor, unlike one on the size, is met in the first second.
UNPACKED_FACTOR = 100
# Up to this size any factor is harmless. Workbooks get more, since a cell takes 100 bytes of XML.
UNPACKED_BYTES = 128 * MB
UNPACKED_WORKBOOK_BYTES = 1000 * MB


def check_unpacked(
    unpacked: int, packed: int, remedy: str, allowance: int = UNPACKED_BYTES
) -> None:
    """Refuse if `packed` bytes give more `unpacked` bytes than a real table does."""
    if unpacked > max(allowance, UNPACKED_FACTOR * packed):
        raise InputError(
            f"The file unpacks to over {allowance // MB:,} MB and over {UNPACKED_FACTOR} times "
            f"its size, which is the limit. {remedy}"
        )


def line_too_long() -> InputError:
    return InputError(
        f"The file has a line longer than {LINE_BYTES // MB} MB, which is the limit. "
        "Check that it is a table with one row on each line, or save it as Parquet."
    )


def cell_too_long(where: str) -> InputError:
    return InputError(
        f"{where} has a cell longer than {CELL_CHARACTERS:,} characters, which is the "
        "limit. Shorten it, or look for a quote that was left open."
    )
