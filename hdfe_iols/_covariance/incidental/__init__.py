"""What estimated fixed effects do to the slopes: bias, and errors that are too small.

One fact drives both: an observation pulls the estimated effects toward itself. Throughout, h is
the curvature, r the weighted residual, ℓ the slope columns of B·J⁻ᵀ, and D the dummies of the
estimated dimensions, centred within the groups of the blocks' own dimension.

    dummies.py          D, stored by cell
    block_diagonal.py   D'HD and its inverse, one block for each connected set of levels
    pulls.py            the same to first order, with a diagonal in place of D'HD
    bias.py             the analytic bias
    leverage.py         the scores of CRV2, CRV3, HC2 and HC3
    clusters.py         the rows arranged by cluster, for them
    adjust.py           the adjustment on one part of those
    cluster_solver.py   its kernels
    screening.py        the cheap figures that decide the warnings
    spanning.py         the same for clusters that span blocks
    sums.py             their kernels
    follow_up.py        dearer figures, for the coefficients that the screening singles out
"""
