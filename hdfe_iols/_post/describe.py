"""From a solved model, which holds rows, to its description, which does not."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np
import pandas as pd

from hdfe_iols._formula import Factor
from hdfe_iols._post.aggregate import averages, reported
from hdfe_iols._post.checks import CheckedCovariance
from hdfe_iols._post.estimate import Estimate
from hdfe_iols._post.regressors import describe_regressors
from hdfe_iols._report.description import (
    Cells,
    Description,
    Grouping,
    Inference,
    InstrumentStrength,
    SolverPath,
    combinations_table,
    combined_covariance,
)
from hdfe_iols._runtime.arrays import Floats


def describe(
    estimate: Estimate,
    vcov: CheckedCovariance,
    warnings: tuple[str, ...],
    split: tuple[str, Any] | None,
) -> Description:
    problem = estimate.problem
    sample, inputs, design = problem.sample, problem.sample.inputs, problem.sample.design
    model = inputs.model
    estimated = describe_regressors(problem)
    regressors, averaging = reported(estimated)
    coefficients, matrix, cells = problem.reported(estimate.slopes), vcov.matrix, None
    if averaging is not None:
        cells = Cells(estimated, coefficients, matrix)
        coefficients, matrix = averaging @ coefficients, combined_covariance(averaging, matrix)
    used = {*inputs.columns, *(name for way in vcov.spec.clusters for name in way.columns)}
    if split is not None:
        used.add(split[0])
    stage = problem.first_stage
    endogenous, excluded = (stage.endogenous, stage.excluded) if stage else ([], [])
    strengths = zip(design.names(endogenous), vcov.strengths, strict=True)
    return Description(
        formula=model.text,
        outcome=model.outcome.name,
        family=problem.family.name,
        estimator=estimate.estimator,
        method=estimate.method,
        regressors=regressors,
        coefficients=coefficients,
        inference=_inference(vcov, matrix),
        cells=cells,
        variable_labels={n: label for n, label in inputs.variable_labels.items() if n in used},
        nobs=sample.nobs,
        zero_share=sample.totals.zeros / sample.nobs,
        outcome_is_transformed=not problem.family.is_exponential and model.outcome.code is not None,
        outcome_is_log=_is_log(model.outcome),
        fixed_effects=tuple(Grouping(d.columns, int(sample.levels[d])) for d in model.dimensions),
        short=tuple(dimension.name for dimension in problem.scheme.short),
        effective_groups=estimate.effective_groups,
        jackknife_splits=estimate.splits,
        is_debiased=estimate.is_debiased,
        weights=inputs.weights,
        weights_are_frequencies=inputs.counts_copies,
        offset=inputs.offset,
        split=split,
        dropped_rows=dict(sample.dropped),
        instruments=tuple(design.names(excluded)),
        first_stage=tuple(InstrumentStrength(name, *test) for name, test in strengths),
        path=_solver_path(estimate, averaging),
        warnings=warnings,
        notes=(*design.notes, *estimate.notes, *vcov.notes),
    )


def averages_table(description: Description, by: str, alpha: float) -> pd.DataFrame:
    """The rows of `Fit.aggregate`."""
    inference = description.inference
    cells = description.cells or Cells(
        description.regressors, description.coefficients, inference.matrix
    )
    names, weights = averages(cells.regressors, by)
    return combinations_table(names, weights, cells.coefficients, cells.matrix, inference.df, alpha)


def _is_log(outcome: Factor) -> bool:
    if outcome.code is None:
        return False
    call = ast.parse(outcome.code, mode="eval").body
    return isinstance(call, ast.Call) and ast.unparse(call.func) in ("log", "np.log")


def _inference(vcov: CheckedCovariance, matrix: Floats) -> Inference:
    spec = vcov.spec
    clusters = tuple(Grouping(way.columns, int(vcov.clusters[way.name])) for way in spec.clusters)
    return Inference(
        spec.kind, vcov.description, clusters, matrix, float(vcov.df), dict(vcov.facts)
    )


def _solver_path(estimate: Estimate, averaging: Floats | None) -> SolverPath:
    problem, records = estimate.problem, estimate.solution.history
    coefficients = np.array([problem.reported(record.slopes) for record in records])
    return SolverPath(
        solver=estimate.controls.solver,
        criterion=float(estimate.solution.criterion),
        phases=tuple(record.phase for record in records),
        delta=np.array([record.delta for record in records], float),
        rho=np.array([record.rho for record in records], float),
        kappa=np.array([record.kappa for record in records], float),
        criteria=np.array([record.criterion for record in records], float),
        coefficients=coefficients if averaging is None else coefficients @ averaging.T,
    )
