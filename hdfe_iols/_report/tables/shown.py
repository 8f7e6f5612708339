"""An earlier path of these names."""

from hdfe_iols._report.models import Shown, _Showable

__all__ = ["Shown", "_Showable"]
