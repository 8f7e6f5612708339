"""The first stage: each regressor's fit on the instruments, with all dimensions removed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdfe_iols._demeaner import Projection
from hdfe_iols._errors import InputError, counted, listed
from hdfe_iols._existence import CheckedSample
from hdfe_iols._existence.rank import independent, negligible, solve_scaled
from hdfe_iols._runtime.arrays import Floats

# A fit that explains this little of its regressor is rounding, not a weak instrument.
_UNEXPLAINED = 1e-14


@dataclass(frozen=True)
class FirstStage:
    """The regression of the endogenous regressors on the instruments.

    Attributes
    ----------
    projection
        Every column of the design, with all dimensions removed.
    exogenous, endogenous, excluded, pruned
        Positions in the design: of the two kinds of regressor, of the instruments that are used,
        and of those dropped as collinear.
    fits
        (width × width) Column j is the combination of columns that is the fit of column j.
    """

    projection: Projection
    exogenous: list[int]
    endogenous: list[int]
    excluded: list[int]
    pruned: list[int]
    fits: Floats


def first_stage(checked: CheckedSample, projection: Projection) -> FirstStage:
    """Raises InputError if the instruments that are left do not identify the model."""
    design = checked.sample.design
    columns = len(design.columns)
    exogenous = [at for at in checked.regressors if at in design.exogenous]
    endogenous = [at for at in checked.regressors if at in design.endogenous]
    if not endogenous:
        raise InputError(
            f"The endogenous regressor {listed(design.names(design.endogenous))} is absorbed by "
            "the fixed effects or the other regressors. Remove what absorbs it."
        )
    gram = projection.after.gram[:columns, :columns]
    floors = negligible(projection, checked.sample.totals.magnitudes.value)
    floors[exogenous] = 0
    rank = independent(gram, floors, [*exogenous, *design.instruments])
    excluded = [at for at in rank.kept if at in design.instruments]
    pruned = [at for at in design.instruments if at not in excluded]
    if len(excluded) < len(endogenous):
        lost = f" {listed(design.names(pruned))} went as collinear or absorbed." if pruned else ""
        raise InputError(
            f"Too few instruments: {len(excluded)} for "
            f"{counted(len(endogenous), 'endogenous regressor')} "
            f"({listed(design.names(endogenous))}).{lost} Add instruments that vary within the "
            "fixed effects, at least one for each endogenous regressor."
        )

    fits = np.eye(columns)
    fits[:, endogenous] = 0
    fits[np.ix_(rank.kept, endogenous)] = solve_scaled(
        gram[np.ix_(rank.kept, rank.kept)], gram[np.ix_(rank.kept, endogenous)]
    )
    floors[endogenous] = _UNEXPLAINED * gram.diagonal()[endogenous]
    if unmoved := independent(fits.T @ gram @ fits, floors, exogenous + endogenous).relations:
        raise InputError(
            f"The instruments do not move {listed(design.names(unmoved))} apart from the other "
            "regressors, so the model is not identified. Add an instrument for it."
        )
    return FirstStage(projection, exogenous, endogenous, excluded, pruned, fits)
