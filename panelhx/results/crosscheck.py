"""The same model refitted in linearmodels, as a check from outside."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from panelhx import limits
from panelhx.design.panel import Panel
from panelhx.errors import PanelhxError, listing
from panelhx.estimators.oneway import OneWay
from panelhx.estimators.static import Estimate
from panelhx.inference.covariance import Inference
from panelhx.inference.dependence import Dependence, bandwidth_of
from panelhx.results.rows import OwnRows, raw_columns, transformed
from panelhx.results.tables import Section, Table

DIRECT = {
    "within": "PanelOLS",
    "re": "RandomEffects",
    "mundlak": "RandomEffects",
    "between": "BetweenOLS",
    "pooled": "PooledOLS",
    "fd": "FirstDifferenceOLS",
}
AGREE = 1e-7


@dataclass(frozen=True, repr=False)
class CrossCheck(Table):
    """Our coefficients and standard errors beside those of linearmodels. It prints as a table."""

    _numbers: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)

    def to_frame(self) -> pd.DataFrame:
        """``estimate`` and ``std_error``, each with its ``_linearmodels`` and ``_difference`` column."""
        return self._numbers.copy()


def cross_check(fit: Estimate, found: Inference, given: Dependence) -> CrossCheck:
    panel = fit.equation.sample.rows("compare_linearmodels")
    if len(panel.positions) * len(fit.conditions) > limits.CELLS / 4:
        raise PanelhxError(
            "linearmodels would need an instrument matrix of over 2 GB. Compare on a sample of the entities."
        )
    obstacle = _obstacle(fit, panel)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            peer = _explicit(fit, panel, given) if obstacle else _direct(fit, panel, given)
    except (ValueError, ZeroDivisionError, np.linalg.LinAlgError) as error:
        raise PanelhxError(
            f"linearmodels could not fit this model: {error} Centring and rescaling may help."
        ) from error
    names = [variable.name for variable in found.variables]
    ours = {"estimate": found.params, "std_error": np.linalg.norm(found.root, axis=1)}
    theirs = {"estimate": peer.params.reindex(names), "std_error": peer.std_errors.reindex(names)}
    table = pd.DataFrame(index=names)
    for name in ours:
        table[name], table[f"{name}_linearmodels"], table[f"{name}_difference"] = (
            ours[name],
            theirs[name],
            ours[name] - theirs[name],
        )
    model = "IV2SLS" if obstacle else DIRECT[fit.spec.method]
    taken = "the rows used and the coding of the columns"
    if obstacle:
        taken += f"; and, since {obstacle}, the transformed data and the instruments"
        taken += ", with the variance components in them" * (len(fit.conditions.strata) > 1)
    if left_out := list(table.index[table["estimate_linearmodels"].isna()]):
        taken += f". It has no estimate of {listing(left_out)}"
    notes = [
        *_verdict(table.dropna(), fit, given, model),
        f"Taken from this fit, and so not checked: {taken}.",
    ]
    rows = [
        [
            name,
            *("" if np.isnan(v) else f"{v:.1e}" if place % 3 == 2 else f"{v:.6g}" for place, v in enumerate(row)),
        ]
        for name, row in zip(names, table.to_numpy(), strict=True)
    ]
    header = ["", "Estimate", "linearmodels", "Diff.", "Std. err.", "linearmodels", "Diff."]
    title = f"panelhx {fit.spec.method} against linearmodels {model}"
    return CrossCheck(title=title, header=header, sections=[Section("", rows)], notes=notes, _numbers=table)


def _obstacle(fit: Estimate, panel: Panel) -> str | None:
    """Why no panel estimator of linearmodels is this model, if none is."""
    method, spec = fit.spec.method, fit.spec
    if method not in DIRECT or fit.equation.under({"endog", "iv", "iv2"}) or not isinstance(fit.structure, OneWay):
        return "linearmodels has no such panel estimator"
    if method == "fd" and not fit.equation.regressors[0].column:
        return "its FirstDifferenceOLS takes no trend"
    if method == "fd" and (np.diff(panel.calendar.known_steps()) > 1).any():
        return "it would difference across a period that no entity has"
    if method in {"re", "mundlak"} and (
        spec.fixed or spec.rule not in {None, "swamy-arora"} or not fit.equation.centred
    ):
        return "its RandomEffects estimates the variance components another way"
    if panel.weights is not None and method in {"re", "mundlak", "between", "fd"}:
        return "it gives weights another meaning here"
    return None


def _options(given: Dependence, panel: Panel, rows: Any, index: pd.Index, by_period: bool) -> dict[str, Any]:
    if given.kind == "driscoll-kraay" and by_period:
        return {"cov_type": "kernel", "bandwidth": bandwidth_of(given, panel)}
    if given.analytic.kind == "clustered":
        groups = np.column_stack([pd.factorize(clusters.rows(panel)[rows])[0] for clusters in given.clusters])
        return {"cov_type": "clustered", "clusters": pd.DataFrame(groups, index=index)}
    return {"cov_type": "unadjusted" if given.classical else "robust"}


def _direct(fit: Estimate, panel: Panel, given: Dependence) -> Any:
    import linearmodels

    equation, entities = fit.equation, panel.expand(np.arange(len(panel.entities)))
    periods = pd.Series(entities).groupby(entities).cumcount() if panel.periods is None else panel.periods
    order = np.lexsort((periods, entities))
    index = pd.MultiIndex.from_arrays([entities[order], np.asarray(periods, dtype=np.int64)[order]])
    variables = [equation.response, *equation.regressors]
    data = pd.DataFrame(raw_columns(equation, variables)[order], index, [variable.name for variable in variables])
    options: dict[str, Any] = {"entity_effects": True} if fit.spec.method == "within" else {}
    if panel.weights is not None:
        options["weights"] = pd.Series(panel.expand(panel.weights)[order], index)
    model = getattr(linearmodels, DIRECT[fit.spec.method])(data.iloc[:, 0], data.iloc[:, 1:], **options)
    return model.fit(**_options(given, panel, order, index, by_period=True))


def _explicit(fit: Estimate, panel: Panel, given: Dependence) -> Any:
    from linearmodels.iv import IV2SLS

    equation, rows = replace(fit.equation, centred=fit.spec.method == "fd"), OwnRows(fit).order
    variables, strata = [equation.response, *equation.regressors], fit.conditions.strata.values()
    data = sum(transformed(part.space, panel, equation.load(variables)) for part in strata)
    instruments = np.hstack([transformed(part.instrument_space, panel, part.loadings) for part in strata])
    scale = np.sqrt(panel.expand(panel.lengths if fit.spec.method == "between" else np.ones(len(panel.entities))))
    frame = pd.DataFrame((data * scale[:, None])[rows], columns=[variable.name for variable in variables])
    weights = None if panel.weights is None else panel.expand(panel.weights)[rows]
    model = IV2SLS(frame.iloc[:, 0], None, frame.iloc[:, 1:], (instruments * scale[:, None])[rows], weights=weights)
    return model.fit(debiased=True, **_options(given, panel, rows, frame.index, by_period=False))


def _verdict(table: pd.DataFrame, fit: Estimate, given: Dependence, model: str) -> list[str]:
    scale = np.maximum(table["estimate"].abs(), table["std_error"])
    gap = float((table["estimate_difference"].abs() / scale).max())
    notes = [f"The coefficients {'agree' if gap < AGREE else 'DIFFER'}: the largest relative difference is {gap:.1e}."]
    ratios = table["std_error"] / table["std_error_linearmodels"]
    if (gap := float((ratios - 1).abs().max())) < AGREE:
        return [*notes, f"The standard errors agree: the largest relative difference is {gap:.1e}."]
    common = np.ptp(ratios.to_numpy()) < AGREE
    size = f"{ratios.iloc[0]:.6f}" if common else f"{ratios.min():.6f} to {ratios.max():.6f}"
    return [*notes, f"Our standard errors are {size} times theirs. {_convention(fit, given, model, common)}"]


def _convention(fit: Estimate, given: Dependence, model: str, common: bool) -> str:
    if given.kind == "bootstrap":
        return "Ours are from the bootstrap, and theirs are clustered."
    if given.kind == "driscoll-kraay" and model == "IV2SLS":
        return "IV2SLS has no Driscoll-Kraay covariance, so theirs are only robust to heteroskedasticity."
    if given.kind == "clustered" and (common or len(given.clusters) == 2):
        theirs = "n / df_resid" if model != "IV2SLS" else "the smallest G in every term"
        return f"We multiply the sandwich by G/(G-1) (n-1)/(n-k), as Stata does; linearmodels uses {theirs}."
    if not common:
        return "No convention that we know of explains this."
    if given.kind == "driscoll-kraay":
        return "linearmodels multiplies this covariance by n / df_resid, and we apply no factor."
    if given.kind == "gls":
        return "cov_type='gls' scales by sigma2_e, and linearmodels by the transformed residuals' mean square."
    if fit.absorbed and model == "IV2SLS":
        return "We count the absorbed effects in the degrees of freedom, and IV2SLS does not know of them."
    if given.kind == "unadjusted" and model == "IV2SLS":
        return "IV2SLS takes the residuals' variance about their mean, and we take it about zero."
    return "No convention that we know of explains this."
