"""Regression tables: models → a layout of plain text → one of several formats."""

from hdfe_iols._report.tables.etable import Table, etable

__all__ = ["Table", "etable"]
