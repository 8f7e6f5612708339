"""An earlier path of these names."""

from hdfe_iols._report.terms import select

__all__ = ["select"]
