"""An earlier path of these names."""

from hdfe_iols._report.models import _Described

__all__ = ["_Described"]
