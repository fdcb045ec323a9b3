"""The between-period estimates of a model with random period effects."""

import numpy as np
import pandas as pd

from panelhx.design.instruments import instruments
from panelhx.engine.rank import independent
from panelhx.engine.solve import solve
from panelhx.errors import PanelhxError
from panelhx.estimators.conditions import Conditions, regress, stratum
from panelhx.estimators.static import Estimate


def between_periods(fit: Estimate) -> pd.DataFrame:
    """The engine on the Q3 stratum: alone under re, else with just enough instruments beside Q1."""
    if not fit.spec.two_way:
        raise PanelhxError("Between-period estimates need a fit with time_effects='random'.")
    equation, strata = fit.equation, fit.conditions.strata
    periods = strata["periods"].space
    if fit.spec.method == "re":
        conditions = Conditions({"periods": strata["periods"]})
    else:
        step = fit.structure.within_step(equation)
        second = regress(periods, step.fit.residual, step.unseen, instruments(equation, "periods", "ht"))
        conditions = Conditions({"within": strata["within"], "periods": stratum(periods, second.predicted)})
    kept = independent(conditions.projected @ equation.x, strata["within"].space.of(equation.x)[1])
    solution = solve(conditions.projected @ equation.x[:, kept], conditions.projected @ equation.y)
    variables = [equation.regressors[place] for place in kept]
    errors = np.linalg.norm(solution.root, axis=1) * np.sqrt(fit.noise)
    table = pd.DataFrame({"estimate": solution.params, "std_error": errors}, index=[v.name for v in variables])
    return table if fit.spec.method == "re" else table.loc[[v.name for v in variables if v.label in {"w1", "w2"}]]
