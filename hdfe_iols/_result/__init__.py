"""What users hold: a fitted model, or several."""

from hdfe_iols._result.collection import FitOrFits, Fits, summary
from hdfe_iols._result.fit import Fit

__all__ = ["Fit", "FitOrFits", "Fits", "summary"]
