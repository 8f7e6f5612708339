"""Each method as a choice of columns, dimensions and centring.

hdfe      Xβ + Dλ           the blocks' dimension is estimated
within    c + W(Xβ + D₀λ)   it is differenced
fd        c + (MX)β         the columns are MX, and no dimension is left
fd-hdfe   (MX)β + D₀λ       the columns are MX, and the blocks' dimension is ignored
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdfe_iols._demeaner import BlockDemeaner, RowWeights, residuals
from hdfe_iols._demeaner.remove import project_design, restricted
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
    """η = V(regressors·β + offset) + Dλ, centred, where V is the blocks' values.

    The equations are r'V·instruments = 0 and r'D = 0. `columns` are the positions of the
    coefficients in the design, and λ stacks the effects of `dimensions`.
    """

    checked: CheckedSample
    scheme: Scheme
    family: Family
    primary: PrimaryFE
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
    def width(self) -> int:
        return len(self.offset)

    @property
    def names(self) -> list[str]:
        return self.sample.design.names(self.columns)

    @property
    def partial_sd(self) -> Floats:
        return self.checked.partial_sd[self.columns]

    @property
    def uses_own_columns(self) -> bool:
        return self.blocks is self.sample.blocks

    @property
    def reporting(self) -> Floats:
        """From coefficients on the shifted columns to the reported ones: the intercept moves."""
        matrix = np.eye(self.width)
        if self.sample.design.intercept and self.sample.origin is not None:
            matrix[0] -= self.sample.origin
        return matrix[self.columns]

    def reported(self, slopes: Floats) -> Floats:
        return self.reporting @ (self.regressors @ slopes + self.offset)

    def without_instruments(self) -> Problem:
        return replace(self, instruments=self.regressors, first_stage=None)


def build_problem(checked: CheckedSample, method: Scheme, family: Family) -> Problem:
    sample, design = checked.sample, checked.sample.design
    width = len(design.columns)
    estimated = tuple(d for d in sample.other_fe if d not in method.short)
    blocks, demeaner = restricted(sample, estimated)
    transforms = method.name in ("fd", "fd-hdfe") and len(sample.levels) > 1
    projection = project_design(sample) if transforms or design.endogenous else None
    if projection is not None and transforms:
        weights, fe_coef = projection.weighted.weights, projection.fe_coef
        blocks = blocks.map(_transformed, sample.blocks, weights, fe_coef)

    primary = PrimaryFE.DIFFERENCED if method.short else PrimaryFE.ESTIMATED
    if not sample.levels or (method.name == "fd-hdfe" and estimated):
        primary = PrimaryFE.IGNORED
    # pyfixest's order: the intercept, endogenous regressors, exogenous ones.
    columns = sorted(
        checked.regressors,
        key=lambda at: (not (design.intercept and at == 0), at not in design.endogenous),
    )
    stage = first_stage(checked, projection) if projection and design.endogenous else None
    regressors = np.eye(width)[:, columns]
    instruments = regressors if stage is None else stage.fits[:, columns]
    offset = (np.arange(width) == design.offset).astype(float)
    return Problem(
        checked, method, family, primary, blocks, estimated, demeaner, columns, regressors,
        instruments, offset, stage,
    )  # fmt: skip


def _transformed(block: Block, whole: Block, weights: RowWeights, fe_coef: Floats) -> Block:
    width = whole.values.shape[1]
    return replace(block, values=residuals(whole, weights, fe_coef, width)[:, :width].copy())
