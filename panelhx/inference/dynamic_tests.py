"""Specification tests for dynamic models (Arellano and Bond 1991; Blundell and Bond 1998)."""

import math

import numpy as np

from panelhx.engine.factor import whitener
from panelhx.estimators.dynamic import DynamicEstimate, entity_scores, residuals
from panelhx.inference.covariance import clustered_scores, dynamic_root
from panelhx.inference.dependence import Dependence
from panelhx.inference.outcome import TestResult, unavailable
from panelhx.inference.overidentification import difference, j_test


def hansen(fit: DynamicEstimate, given: Dependence) -> TestResult:
    """The two-step J, whichever step is reported."""
    scores = clustered_scores(fit, given)
    return j_test("Hansen", fit.projected[:, 1:], fit.projected[:, 0], whitener(scores @ scores.T), scores.shape[1])


def sargan(fit: DynamicEstimate) -> TestResult:
    """The one-step criterion over the noise's variance, for the differenced equation alone.

    The level equation's one-step weight ignores the entity effect, so its share would not be chi-squared.
    """
    differenced = np.eye(fit.n_differenced, len(fit.projected)) / math.sqrt(fit.noise_variance(fit.first.params))
    name = "Sargan" if fit.spec.method == "ab" else "Sargan (differences)"
    return j_test(name, fit.projected[:, 1:], fit.projected[:, 0], differenced)


def level_moments_test(fit: DynamicEstimate, given: Dependence) -> TestResult:
    name, null = "Difference in Hansen", "the instruments for the level equation are valid"
    if fit.spec.method == "ab":
        return unavailable(name, null, "ab has no level equation")
    scores, subset = clustered_scores(fit, given), np.eye(len(fit.projected), fit.n_differenced)
    return difference(name, null, fit.projected[:, 1:], fit.projected[:, 0], scores @ scores.T, subset, scores.shape[1])


def ar_test(fit: DynamicEstimate, given: Dependence, order: int) -> TestResult:
    """Arellano and Bond's equations 8 and 9: w'e over its standard error, w being e lagged `order` periods."""
    name, null = f"AR({order})", f"the differenced errors have no autocorrelation of order {order}"
    params, earlier = fit.solution.params, fit.grid.calendar.earlier(order)
    slots = {slot.period: slot for slot in fit.stack.slots if slot.differenced}
    pairs = [(slot, slots[earlier[period]]) for period, slot in slots.items() if earlier[period] in slots]
    if not any((now.present & before.present).any() for now, before in pairs):
        return unavailable(name, null, f"no entity has differenced residuals {order} apart")
    products, along = np.zeros((1, len(fit.weights))), np.zeros(len(params))
    for now, before in pairs:
        lagged = residuals(before, params)
        products += lagged * residuals(now, params)
        along += now.data[1:] @ (lagged * fit.weights)
    sums = clustered_scores(fit, given, products)[0]
    scores = clustered_scores(fit, given, entity_scores(fit.stack, params))
    through_params = fit.solution.root @ fit.solution.loading.T @ fit.whiten @ (scores @ sums)
    variance = sums @ sums - 2 * along @ through_params + np.sum((along @ dynamic_root(fit, given)) ** 2)
    if variance <= 0:
        return unavailable(name, null, "its estimated variance is not positive")
    stat = float(sums.sum() / math.sqrt(variance))
    return TestResult(name, null, stat, 1, math.erfc(abs(stat) / math.sqrt(2)), "z")
