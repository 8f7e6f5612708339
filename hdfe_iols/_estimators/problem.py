"""A scheme and a family on one sample: the estimating equations that the solver is handed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdfe_iols._demeaner import BlockDemeaner, Projection, RowWeights, residuals
from hdfe_iols._demeaner.samples import project_design, restricted
from hdfe_iols._estimators.algorithms import Scheme
from hdfe_iols._estimators.family import Family, PrimaryFE
from hdfe_iols._estimators.first_stage import FirstStage, first_stage
from hdfe_iols._existence import CheckedSample
from hdfe_iols._formula import Dimension
from hdfe_iols._runtime.arrays import Floats
from hdfe_iols._runtime.blocks import Blocks
from hdfe_iols._sample.block import Block
from hdfe_iols._sample.sample import Sample


@dataclass(frozen=True)
class Problem:
    """Find β and λ such that r'V·instruments = 0 and r'D = 0.

    V (rows × width) holds the design's columns, D the dummies of `dimensions`, and r the scores at
    the index η = V(regressors·β + offset) + Dλ, to which the scheme adds or from which it removes
    the primary dimension.

    Attributes
    ----------
    checked, scheme, family
        The sample, the space of indexes, and the loss.
    blocks
        The rows, with V and the codes of `dimensions`.
    dimensions
        The dimensions beside the primary one whose effects λ are estimated, in the order of λ.
    demeaner
        Partials those dimensions out.
    columns
        For each of the k coefficients, its position among the design's columns.
    regressors, instruments
        (width × k) The combinations of V that are the regressors, and their first-stage fits.
    offset
        (width) The coefficients that are given: 1 for an offset column, and otherwise 0.
    first_stage
        None without instruments.
    """

    checked: CheckedSample
    scheme: Scheme
    family: Family
    blocks: Blocks[Block]
    dimensions: tuple[Dimension, ...]
    demeaner: BlockDemeaner
    columns: list[int]
    regressors: Floats
    instruments: Floats
    offset: Floats
    first_stage: FirstStage | None

    @property
    def sample(self) -> Sample:
        return self.checked.sample

    @property
    def primary(self) -> PrimaryFE:
        return self.scheme.primary

    @property
    def width(self) -> int:
        """The number of the design's columns: regressors, instruments and the offset."""
        return len(self.offset)

    @property
    def names(self) -> list[str]:
        return self.sample.design.names(self.columns)

    @property
    def partial_sd(self) -> Floats:
        """(k) Multiplying a change in β by this gives the change in η, free of units."""
        return self.checked.partial_sd[self.columns]

    @property
    def uses_own_columns(self) -> bool:
        """Whether V and D are the sample's own, so that what its check found applies to them."""
        return self.blocks is self.sample.blocks

    @property
    def reporting(self) -> Floats:
        """(k × width) From coefficients on the shifted columns to those shown.

        Only the intercept differs, unless the sample has changed its basis.
        """
        matrix = np.eye(self.width)
        if self.sample.design.intercept and self.sample.origin is not None:
            matrix[0] -= self.sample.origin
        return self.sample.on_design(matrix)[self.columns]

    def reported(self, slopes: Floats) -> Floats:
        """(k) The coefficients that users see."""
        return self.reporting @ (self.regressors @ slopes + self.offset)

    def without_instruments(self) -> Problem:
        """The same index, with every regressor taken as exogenous."""
        scheme = replace(self.scheme, is_instrumented=False)
        return replace(self, scheme=scheme, instruments=self.regressors, first_stage=None)

    def given_slopes(self, coefficients: Floats) -> Problem:
        """The problem for the effects alone, with V·coefficients as the offset."""
        none = self.regressors[:, :0]
        # The fit that gave the slopes has settled any deferred check for separation.
        plain = replace(self.without_instruments(), checked=replace(self.checked, deferred=None))
        return replace(plain, columns=[], regressors=none, instruments=none, offset=coefficients)


def build_problem(checked: CheckedSample, scheme: Scheme, family: Family) -> Problem:
    """Do once what the iterations share: partial out X (step 0 of Algorithm 5), and fit it on Z."""
    sample, design = checked.sample, checked.sample.design
    estimated = tuple(d for d in sample.other_fe if d not in scheme.short)
    blocks, demeaner = restricted(sample, estimated)
    stage = None
    if scheme.demeans_regressors or scheme.is_instrumented:
        projection = project_design(sample)
        if scheme.demeans_regressors:
            blocks = _demeaned(blocks, projection)
        if scheme.is_instrumented:
            stage = first_stage(checked, projection)

    # pyfixest's order: the intercept, endogenous regressors, exogenous ones.
    columns = sorted(
        checked.regressors,
        key=lambda at: (not (design.intercept and at == 0), at not in design.endogenous),
    )
    width = len(design.columns)
    regressors = np.eye(width)[:, columns]
    return Problem(
        checked=checked,
        scheme=scheme,
        family=family,
        blocks=blocks,
        dimensions=estimated,
        demeaner=demeaner,
        columns=columns,
        regressors=regressors,
        instruments=regressors if stage is None else stage.fits[:, columns],
        offset=(np.arange(width) == design.offset).astype(float),
        first_stage=stage,
    )


def _demeaned(blocks: Blocks[Block], projection: Projection) -> Blocks[Block]:
    """The blocks with MV in place of V."""
    weighted = projection.weighted
    return blocks.map(_with_residuals, weighted.blocks, weighted.weights, projection.fe_coef)


def _with_residuals(block: Block, whole: Block, weights: RowWeights, fe_coef: Floats) -> Block:
    return replace(block, values=residuals(whole, weights, fe_coef, whole.values.shape[1]))
