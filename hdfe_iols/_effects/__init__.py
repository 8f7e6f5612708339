"""The fixed effects: how they are laid out, and how they are removed under any row weights.

One dimension is primary: a block of rows holds whole groups of it, so W, which subtracts its group
means, is applied exactly inside each pass. With D the dummies of the other dimensions and H the
weights, the columns V have the fixed-effect coefficients Γ that solve the smaller system

    S Γ = D'W'H W V,    S = D'W'H W D,

and the residuals T = W(V − DΓ).

In the paper, M₀ removes the dimensions whose effects are estimated. Algorithm 5's M̃₂ removes the
short dimensions after M₀ has been applied to their dummies, so that M₀M̃₂ removes every dimension.
Both M₀ and M₀M̃₂ are what this package computes, each for its own set of dimensions, and
M̃₂ = I − M₀ + M₀M̃₂. W is neither: it is the plain within transformation of one dimension, which
equals M₀ only if that is the only dimension, and is not M̃₂ even on a balanced panel.

A sweep is one round of alternating projections, written for the coefficients: subtract the other
dimensions' effects from each row, project out the primary dimension, and sum what is left by
level. Adding each level's mean to its effect would be the classical method's next projection.
That is Richardson's iteration on S; we use conjugate gradients, with one sweep an iteration.
"""
