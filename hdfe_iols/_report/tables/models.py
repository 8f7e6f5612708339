"""An earlier path of these names."""

from hdfe_iols._report.models import gather

__all__ = ["gather"]
