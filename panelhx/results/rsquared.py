"""R-squared within, between and overall: from the regressors alone, as linearmodels defines them."""

import numpy as np

from panelhx.design.equation import INTERCEPT
from panelhx.design.spaces import ONCE_EACH, Between, Levels, Space, Within
from panelhx.estimators.static import Estimate
from panelhx.inference.covariance import Inference


def rsquared(fit: Estimate, found: Inference) -> dict[str, float]:
    moments = fit.equation.moments
    spaces = {"within": Within(moments), "between": Between(moments, ONCE_EACH), "overall": Levels(moments)}
    return {name: _explained(fit, found, space) for name, space in spaces.items()}


def _explained(fit: Estimate, found: Inference, space: Space) -> float:
    written = fit.written
    slopes = np.array([variable.column != 0 for variable in found.variables], dtype=bool)
    y, constant = written.y, written.load([INTERCEPT])[:, 0]
    residual = y - written.load(found.variables)[:, slopes] @ found.params[slopes]
    if written.centred:
        ones = space.factor @ constant
        y = y - constant * (ones @ space.factor @ y) / (ones @ ones or 1)
        swept = fit.spec.method in {"within", "fd"}  # these report no level, so the mean residual stands in
        residual = residual - constant * (written.moments.averages @ residual) if swept else fit.residual
    total = space.sum_of_squares(y)
    return 1 - space.sum_of_squares(residual) / total if total else np.nan
