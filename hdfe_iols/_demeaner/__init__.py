"""Removing fixed effects from columns, under any row weights.

W subtracts the group means of the blocks' own dimension, exactly, inside each pass. With D the
dummies of the other dimensions and H the weights, what remains is the small system

    S Γ = D'W'H W V,    S = D'W'H W D,

and the residual is W(V − DΓ). In the paper's terms W is M₀, and the residualised projector is
M₂ = I − WD S⁺ D'W'H. One sweep of alternating projections is one product with S; conjugate
gradients accelerate them, and a factor of S takes over where they are slow.
"""

from hdfe_iols._demeaner.demeaner import BlockDemeaner, Projection, demeaner_of, largest_mean
from hdfe_iols._demeaner.sweep import (
    RowWeights,
    Sweep,
    WeightedDesign,
    residuals,
    sweep,
    weigh_design,
)

__all__ = [
    "BlockDemeaner",
    "Projection",
    "RowWeights",
    "Sweep",
    "WeightedDesign",
    "demeaner_of",
    "largest_mean",
    "residuals",
    "sweep",
    "weigh_design",
]
