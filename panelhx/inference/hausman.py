"""Hausman's test, q' (se2 (A0 - A1))^+ q, with both fits at the efficient one's variance components.

The consistent fit uses some of the efficient fit's instruments. In the efficient fit's orthonormal
coordinates, the statistic is the squared length of its conditions along the directions that the consistent
fit's predicted regressors add to its own. So it is never negative, and its degrees of freedom are a rank
of sines and not of a difference of covariances.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from panelhx.arrays import Floats
from panelhx.design.codebook import PERIOD
from panelhx.design.equation import Equation
from panelhx.design.instruments import STARRED
from panelhx.engine.factor import scaled_whitener, whitener
from panelhx.engine.rank import independent, span
from panelhx.errors import PanelhxError, listing
from panelhx.estimators.conditions import stack
from panelhx.estimators.static import Estimate, estimate
from panelhx.estimators.structure import Spec
from panelhx.estimators.system import SystemEstimate
from panelhx.formula.parser import INSTRUMENT_LABELS
from panelhx.inference.covariance import (
    Inference,
    infer,
    inflation,
    score_covariance,
    system_score_covariance,
)
from panelhx.inference.dependence import Dependence
from panelhx.inference.outcome import TestResult, chi_squared, unavailable

EFFICIENT = (*STARRED, "re", "mundlak", "ht-consistent")
SAME = "the model is just identified, so the two estimates coincide"


def contrast(fit: Estimate, given: Dependence, method: str, equation: Equation | None = None) -> TestResult:
    """Test `fit` against a method that needs fewer assumptions, with its own blocks or those of `equation`."""
    if fit.spec.method not in EFFICIENT:
        raise PanelhxError(
            f"Hausman's test compares with an efficient fit (re, ht, am or bms), and {fit.spec.method} is not one. "
            "Fit the model by one of those, and give the consistent fit first."
        )
    null = f"{fit.spec.method} is consistent, as {method} is"
    subset, nested = fit.conditions.subset(equation or fit.equation, method)
    if not nested:
        raise PanelhxError(
            f"The instruments of the {method} fit are not all among those of the {fit.spec.method} fit. "
            "Give the fit with fewer assumptions first: hausman(consistent, efficient)."
        )
    added = _beyond(subset @ _predicted(fit, subset), fit.solution.loading)
    gap = added.T @ fit.conditions.projected @ fit.residual
    if given.classical or not len(gap):
        return chi_squared("Hausman", null, float(gap @ gap) / fit.noise, len(gap), SAME)
    # The Wald test on those directions as added regressors, with the residuals of that larger regression.
    given = given.analytic
    spread = score_covariance(fit, given, added, added @ gap) * inflation(
        fit, given, len(fit.solution.params) + len(gap)
    )
    return _robust(null, gap, spread)


def _predicted(fit: Estimate, subset: Floats) -> Floats:
    """A basis, in the subset's coordinates, of the regressors as its instruments predict them."""
    x = fit.equation.x
    predicted = subset.T @ fit.conditions.projected @ x
    floors = stack([part.space for part in fit.conditions.strata.values()], x)[1]
    return np.asarray(np.linalg.qr(predicted[:, independent(predicted, floors)])[0])


def _beyond(directions: Floats, known: Floats) -> Floats:
    """What orthonormal directions add to an orthonormal basis."""
    added = span(directions - known @ (known.T @ directions))
    return np.asarray(added - known @ (known.T @ added))


def _robust(null: str, gap: Floats, spread: Floats) -> TestResult:
    whiten = whitener(spread)
    if len(whiten) < len(gap):
        return unavailable("Robust Hausman", null, "there are too few clusters for it")
    return chi_squared("Robust Hausman", null, float(np.sum((whiten @ gap) ** 2)), len(gap))


def as_random_effects(fit: Estimate) -> Estimate:
    """Within and between are each tested against re, and against each other by the same statistic."""
    return estimate(fit.written, Spec("re", fixed=fit.spec.fixed), fit.structure)


def refit(fit: Estimate, method: str, given: Dependence) -> Inference:
    return infer(
        estimate(
            fit.written,
            Spec(method, fixed=fit.spec.fixed, stata=fit.spec.stata, two_way=fit.spec.two_way),
            fit.structure,
        ),
        given,
    )


def between_fits(consistent: Estimate, efficient: Estimate, given: Dependence) -> TestResult:
    """Put the consistent fit's blocks on the efficient fit's sample, and contrast them there."""
    ours, theirs = efficient.equation, consistent.equation
    method = consistent.spec.method
    if {method, efficient.spec.method} == {"within", "between"}:
        efficient, method = as_random_effects(efficient), "within"
        ours = efficient.equation
    _check_same(consistent, efficient)
    by_name = {variable.name: variable for variable in efficient.written.variables}
    variables = []
    for variable in theirs.variables if method != "mundlak" else consistent.written.variables:
        if variable.name in by_name:
            variables.append(replace(by_name[variable.name], label=variable.label))
        elif variable.label != PERIOD:
            raise PanelhxError(f"{variable.name!r} is only in the first fit. Fit both with the same variables.")
    if method in {"mundlak", "ht-consistent"}:
        method = "ht" if method == "mundlak" else "within"
    return contrast(efficient, given, method, replace(ours, variables=tuple(variables)))


def _check_same(consistent: Estimate, efficient: Estimate) -> None:
    a, b = consistent.written, efficient.written
    ours, theirs = np.array(
        [[e.moments.n_rows, e.moments.total(), np.linalg.norm(e.moments.within[:, e.response.column])] for e in (a, b)]
    )
    if a.response.name != b.response.name or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
        raise PanelhxError(
            f"The two fits must have one response, sample and weights; they have {a.response.name} on "
            f"{a.moments.n_rows:,} rows and {b.response.name} on {b.moments.n_rows:,}. Fit both on the same rows."
        )
    if consistent.spec.method in {"pooled", "fd"}:
        raise PanelhxError(f"{consistent.spec.method} cannot be the consistent fit here. Use within.")
    ignored = {*INSTRUMENT_LABELS, *([PERIOD] if efficient.spec.two_way else [])}
    within = consistent.spec.method == "within"
    first, second = (
        {(v.name, v.label == "slopes") for v in e.variables if v.label not in ignored and (v.varies or not within)}
        for e in (a, b)
    )
    if first != second or (efficient.spec.two_way and not (consistent.spec.two_way or a.under({PERIOD}))):
        differing = listing(sorted({name for name, _ in first ^ second})) or "time_effects"
        raise PanelhxError(
            f"The two fits are of different models: they differ in {differing}. Fit both from one formula."
        )


def on_own_scales(consistent: Inference, efficient: Inference, classical: TestResult) -> TestResult:
    """The textbook form, q' (V0 - V1)^-1 q with each fit's own covariance, on the true degrees of freedom."""
    names = [[variable.name for variable in fit.variables] for fit in (consistent, efficient)]
    shared = [name for name in names[0] if name in names[1] and name != "Intercept"]
    first, second = ([own.index(name) for name in shared] for own in names)
    whiten = scaled_whitener(consistent.root[first] @ consistent.root[first].T)
    gap, smaller = (
        whiten @ (consistent.params[first] - efficient.params[second]),
        whiten @ efficient.root[second],
    )
    stat = float(gap @ np.linalg.pinv(np.eye(len(gap)) - smaller @ smaller.T, rcond=1e-10, hermitian=True) @ gap)
    if stat < 0 and classical.df:
        return unavailable(
            "Hausman", classical.null, "V0 - V1 is not positive on the fits' own scales; use scale='common'"
        )
    return chi_squared("Hausman", classical.null, stat, classical.df, SAME)


def system_contrast(fit: SystemEstimate, given: Dependence) -> TestResult:
    """The system against fixed-effects 3SLS."""
    if fit.spec.method == "within" or not fit.three_stage:
        raise PanelhxError("Hausman's test needs an efficient fit: use estimator='3sls' under re, ht, am or bms.")
    null = f"{fit.spec.method} is consistent, as within is"
    subsets = [part.conditions.subset(part.equation, "within")[0] for part in fit.parts]
    subset = block_diag(*subsets)
    predicted = block_diag(*(_predicted(part, own) for part, own in zip(fit.parts, subsets, strict=True)))
    whiten, inner = scaled_whitener(fit.spread), scaled_whitener(subset.T @ fit.spread @ subset)
    directions = whiten @ fit.spread @ subset @ inner.T @ np.linalg.qr(inner @ predicted)[0]
    added = whiten.T @ _beyond(directions, np.linalg.qr(whiten @ fit.regressors)[0])
    gap = added.T @ (fit.response - fit.regressors @ fit.solution.params)
    if given.classical or not len(gap):
        return chi_squared("Hausman", null, float(gap @ gap), len(gap), SAME)
    return _robust(null, gap, system_score_covariance(fit, given.analytic, added))
