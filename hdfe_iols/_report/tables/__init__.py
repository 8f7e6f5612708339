"""An earlier path of these names."""

from hdfe_iols._report.etable import Table, etable

__all__ = ["Table", "etable"]
