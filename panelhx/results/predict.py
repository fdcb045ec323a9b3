"""Regressors for new rows, coded as in the fit, and predictions from them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelhx.arrays import Floats, Ints
from panelhx.data.columns import categories
from panelhx.data.frame import Frame
from panelhx.data.index import PanelIndex, coded, read_index
from panelhx.design.codebook import Codebook
from panelhx.design.equation import MEAN, Variable
from panelhx.design.panel import Panel
from panelhx.design.rows import check_finite
from panelhx.errors import FormulaError, listing
from panelhx.estimators.effects import Effects
from panelhx.formula.coding import materialize
from panelhx.formula.evaluate import Evaluator, Value
from panelhx.formula.parser import Factor


class NewRows:
    """Rows to predict. They need an index only for lags, period dummies, means and effects."""

    def __init__(self, codebook: Codebook, data: Any, context: Mapping[str, Any] | None) -> None:
        self.codebook, self.frame, request = codebook, Frame(data), codebook.request
        self.evaluator = Evaluator(self.frame, lambda: self.index, {**request.context, **(context or {})})
        self.evaluator.settle(np.ones(len(self.frame), dtype=bool), codebook.states)

    @cached_property
    def index(self) -> PanelIndex:
        return read_index(self.frame, self.codebook.request.index, self.codebook.calendar)

    def entities(self, known: pd.Index) -> Ints:
        """Each row's place among the fit's entities; -1 for a new one."""
        found = coded(self.frame, self.codebook.request.index.entity)
        return np.append(known.get_indexer(found.labels), -1)[found.codes]

    def matrix(self, variables: Sequence[Variable], panel: Panel | None = None, differenced: bool = False) -> Floats:
        """The variables' raw values, (rows, k), NaN where missing."""
        codebook = self.codebook
        columns = [codebook.columns[variable.column - 1] for variable in variables if variable.column]
        factors = {factor for column in columns for factor in column.term.factors}
        if tied := [factor.text for factor in factors if factor.text in codebook.survey.not_by_row]:
            raise FormulaError(
                f"{listing(tied)} depends on all the rows at once, so new rows would be coded unlike the fit's. "
                "Use center(), scale() or poly(), which remember the fit, or compute it in a column."
            )
        values = {factor: self._value(factor) for factor in factors}
        arrays = iter(materialize(columns, codebook.levels, values, None))
        x = np.ones((len(self.frame), len(variables)))
        for place, variable in enumerate(variables):
            if variable.column:
                x[:, place] = next(arrays)
                check_finite(variable.name, x[:, place], None, self.frame)
            if variable.label == MEAN:
                x[:, place] = self._means(x[:, place], variable.column, panel)
        if differenced:
            before = self.index.earlier_rows(1)
            x = np.where(
                (before >= 0)[:, None],
                x - x[before] * [variable.column != 0 for variable in variables],
                np.nan,
            )
        return x

    def _value(self, factor: Factor) -> Value:
        request, levels = self.codebook.request, self.codebook.levels.get(factor)
        if request.period_dummies and factor == request.period_factor and request.index.time is not None:
            return coded(self.frame, request.index.time)
        if not factor.is_code and levels is not None and levels.categorical:
            return categories(self.frame.column(factor.text))
        return self.evaluator.factor(factor)

    def _means(self, values: Floats, column: int, panel: Panel | None) -> Floats:
        """A known entity keeps the mean it had in the fit; a new one takes that of its new rows."""
        codes = coded(self.frame, self.codebook.request.index.entity).codes
        means = np.where(codes < 0, np.nan, pd.Series(values).groupby(codes).transform("mean"))
        if panel is None:
            return means
        places = self.entities(panel.entities)
        return np.where(places < 0, means, panel.means[column, places] + panel.shift[column])


def with_effects(
    x: Floats, own: Floats, places: Ints, effects: Effects, params: Floats, average: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Add each row's entity effect. Returns the prediction, its gradient in the coefficients, and its own variance.

    `own` (rows, L) multiplies the effects. A new entity gets zero, or with `average`, a weight for each
    known entity, their average.
    """

    def padded(values: Floats) -> Floats:
        new = np.zeros(values.shape[:-1]) if average is None else values @ average
        return np.concatenate([values, new[..., None]], axis=-1)[..., places]

    gradient = x - np.einsum("cjm,mj->mc", padded(effects.of_regressors), own)
    errors = np.concatenate([effects.error_covariance, effects.delta[..., None]], axis=-1)[..., places]
    prediction = x @ params + np.einsum("jm,mj->m", padded(effects.at(params)), own)
    return prediction, gradient, np.einsum("mj,jkm,mk->m", own, errors, own)


def as_output(
    prediction: Floats, gradient: Floats, root: Floats, own: Floats | float, index: pd.Index, std_errors: bool
) -> Any:
    if not std_errors:
        return pd.Series(prediction, index=index, name="prediction")
    errors = np.sqrt(((gradient @ root) ** 2).sum(axis=1) + own)
    return pd.DataFrame({"prediction": prediction, "std_error": errors}, index=index)
