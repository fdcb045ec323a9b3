"""Hausman's test of two separate fits: check that they are of one model and sample, then contrast them."""

from dataclasses import replace

import numpy as np

from panelhx.design.codebook import PERIOD
from panelhx.design.equation import Equation, Variable
from panelhx.errors import PanelhxError, listing
from panelhx.estimators.static import Estimate
from panelhx.formula.parser import INSTRUMENT_LABELS
from panelhx.inference.dependence import Dependence
from panelhx.inference.hausman import against_means, as_random_effects, contrast, name_of
from panelhx.inference.outcome import TestResult


def between_fits(consistent: Estimate, efficient: Estimate, given: Dependence) -> TestResult:
    """Put the consistent fit's blocks on the efficient fit's sample, and contrast them there."""
    method = consistent.spec.method
    if method in {"pooled", "fd"}:
        raise PanelhxError(f"{method} cannot be the consistent fit here. Give a within fit first.")
    _check_same_sample(consistent.written, efficient.written)
    _check_same_model(consistent, efficient)
    if (method, efficient.spec.method) == ("within", "between"):
        efficient = as_random_effects(efficient)
    by_name = {name_of(variable): variable for variable in efficient.written.variables}
    variables = []
    for variable in (consistent.written if method == "mundlak" else consistent.equation).variables:
        if name_of(variable) in by_name:
            variables.append(replace(by_name[name_of(variable)], label=variable.label))
        elif variable.label != PERIOD and (variable.varies or method != "within"):
            raise PanelhxError(f"{variable.name!r} is only in the first fit. Fit both with the same variables.")
    equation = replace(efficient.equation, variables=tuple(variables))
    if method == "mundlak":
        return against_means(efficient, given, [v for v in equation.under({"x2", "iv2"}) if v.varies])
    return contrast(efficient, given, "within" if method == "ht-consistent" else method, equation)


def _check_same_sample(a: Equation, b: Equation) -> None:
    sizes = [[e.moments.n_rows, e.moments.n_entities, e.moments.total()] for e in (a, b)]
    if a.response.name != b.response.name or not np.allclose(sizes[0], sizes[1], rtol=1e-9, atol=0):
        raise PanelhxError(
            f"The two fits must have one response, sample and weights; they have {a.response.name} on "
            f"{a.moments.n_rows:,} rows and {b.response.name} on {b.moments.n_rows:,}. Fit both on the same rows."
        )
    ours, theirs = ({name_of(v): _spread(e, v) for v in (e.response, *e.variables) if v.column} for e in (a, b))
    if changed := [n for n in ours if n in theirs and not np.isclose(ours[n], theirs[n], rtol=1e-7, atol=0)]:
        raise PanelhxError(
            f"The two fits must have one sample and weights, but {listing(changed)} has other values in each. "
            "Fit both on the same data."
        )


def _spread(equation: Equation, variable: Variable) -> float:
    """A column's root sum of squares, within entities if it varies there: a fingerprint of its values."""
    moments, column = equation.moments, variable.column
    if variable.varies:
        return float(np.linalg.norm(moments.within[:, column]))
    means = moments.between[0]
    return float(np.linalg.norm(means[:, column] + moments.shift[column] * means[:, 0]))


def _check_same_model(consistent: Estimate, efficient: Estimate) -> None:
    two_way, within = efficient.spec.two_way, consistent.spec.method == "within"
    ignored = {*INSTRUMENT_LABELS, *([PERIOD] if two_way else [])}
    first, second = (
        {(name_of(v), v.label == "slopes") for v in e.variables if v.label not in ignored and (v.varies or not within)}
        for e in (consistent.written, efficient.written)
    )
    sweeps_periods = within and bool(consistent.written.under({PERIOD}))
    if two_way and sweeps_periods:  # the dummies absorb what is common to all entities
        common = {(name_of(v), False) for v in efficient.written.under({"w1", "w2"})}
        first, second = first - common, second - common
    if first != second or (two_way != consistent.spec.two_way and not sweeps_periods):
        differing = listing(sorted({name for name, _ in first ^ second})) or "time_effects"
        raise PanelhxError(
            f"The two fits are of different models: they differ in {differing}. Fit both from one formula."
        )
