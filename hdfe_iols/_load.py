"""A saved result, back from its file."""

from __future__ import annotations

from typing import cast

from hdfe_iols._compare import Comparison
from hdfe_iols._fit import Fit
from hdfe_iols._fits import FitOrFits, Fits
from hdfe_iols._report import file
from hdfe_iols._report.writing import FilePath


def load(path: FilePath) -> FitOrFits:
    """Read the file that `save` wrote, as a lean `Fit`, `Fits` or `Comparison`.

    The file is JSON, and reading it runs no code. One that is damaged, or that comes from a later
    release, raises `InputError`.
    """
    content = file.read(path)
    fits = [Fit(description) for description in content.fits]
    result: Fit | Fits
    if content.names is None:
        result = fits[0]
    elif content.comparison is None:
        result = Fits(fits, content.names)
    else:
        result = Comparison(fits, content.names, content.comparison)
    return cast(FitOrFits, result)
