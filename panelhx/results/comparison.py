"""Models side by side, in the layout of Cornwell and Rupert's (1988) Table I."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from panelhx.data.frame import library_of
from panelhx.design.codebook import PERIOD
from panelhx.errors import PanelhxError
from panelhx.inference.dependence import whole_number
from panelhx.inference.outcome import TestResult
from panelhx.results.base import BaseResults, flat_names
from panelhx.results.tables import Section, Table, number

COUNTS = ("Observations", "Entities", "Instruments")


@dataclass(frozen=True)
class Model:
    """What a column shows, whichever package fitted it."""

    name: str
    response: str
    covariance: str
    tidy: pd.DataFrame
    statistics: dict[str, float | TestResult]
    period_effects: bool = False


@dataclass(frozen=True, repr=False)
class Comparison(Table):
    """Models side by side, as `compare` returns them.

    It prints as text, shows as HTML in a notebook, and has ``to_text``, ``to_html``, ``to_latex``,
    ``to_markdown`` and ``to_frame``.
    """

    _numbers: pd.DataFrame = field(default_factory=pd.DataFrame, compare=False)

    def to_frame(self) -> pd.DataFrame:
        """The numbers, unrounded: a column for each model, and rows indexed by (term, statistic)."""
        return self._numbers.copy()


def read_models(results: Any) -> list[Model]:
    """One model or many, in a list or a dict, each with a distinct name."""
    named: list[tuple[Any, Any]]
    if isinstance(results, Mapping):
        named = list(results.items())
    else:
        named = [(None, result) for result in (results if isinstance(results, Sequence) else [results])]
    if not named:
        raise PanelhxError("There are no results to show. Pass a list or a dict of them.")
    models = [_read(None if name is None else str(name), result) for name, result in named]
    if len({model.name for model in models}) < len(models):
        models = [replace(model, name=f"({place}) {model.name}") for place, model in enumerate(models, 1)]
    return models


def _read(name: str | None, result: Any) -> Model:
    if isinstance(result, BaseResults):
        tidy = result.tidy()
        dummies = tidy["block"] == PERIOD
        tidy = tidy.set_axis(flat_names(tidy.index))[~dummies.to_numpy()]
        response = result.__maketables_depvar__
        return Model(name or result.method, response, result.cov_type, tidy, result._statistics(), bool(dummies.any()))
    if library_of(result) != "linearmodels" or not hasattr(result, "std_errors"):
        raise PanelhxError(f"Expected fitted results from panelhx or linearmodels, but got a {type(result).__name__}.")
    tidy = pd.DataFrame({"estimate": result.params, "std_error": result.std_errors, "pvalue": result.pvalues})
    tidy = tidy.join(result.conf_int()).rename(index={"const": "Intercept"})
    statistics: dict[str, float | TestResult] = {"Observations": int(result.nobs)}
    if hasattr(result, "entity_info"):
        statistics |= {"Entities": int(result.entity_info["total"])}
        statistics |= {"R2 within": result.rsquared_within, "R2 overall": result.rsquared_overall}
    if (parts := getattr(result, "variance_decomposition", None)) is not None and parts["Effects"]:
        statistics |= {
            "sigma2_e": parts["Residual"],
            "sigma2_u": parts["Effects"],
            "rho": parts["Percent due to Effects"],
        }
    model = result.model
    response = (
        ""
        if not hasattr(model, "dependent")
        else str(getattr(model.dependent, "vars", None) or model.dependent.cols).strip("[]'")
    )
    covariance = str(getattr(result, "cov_type", None) or getattr(result, "_cov_type", "")).lower()
    return Model(
        name or type(model).__name__,
        response,
        covariance,
        tidy,
        statistics,
        getattr(model, "time_effects", False),
    )


def compare(results: Any, *, digits: int = 4, stars: bool = False) -> Comparison:
    """Put models side by side: coefficients over standard errors, with variance components and tests below.

    Parameters
    ----------
    results : list or dict
        Results from panelhx or linearmodels. A dict's keys name the columns.
    digits : int
        Decimal places.
    stars : bool
        Mark coefficients that differ from zero at 10%, 5% and 1%.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> from panelhx import compare, datasets, fit
    >>> grunfeld = datasets.load("grunfeld")
    >>> table = compare([fit("inv ~ value + capital", grunfeld, method) for method in ("within", "re")])
    >>> table.to_frame().loc[("value", "estimate")].round(4).to_dict()
    {'within': 0.1101, 're': 0.1098}
    """
    digits, models = whole_number("digits", digits, 0), read_models(results)
    numbers: dict[tuple[str, str], list[float | None]] = {}
    coefficients = []
    for term in sorted(
        dict.fromkeys(term for model in models for term in model.tidy.index), key=lambda t: t != "Intercept"
    ):
        rows = [model.tidy.loc[term] if term in model.tidy.index else None for model in models]
        for column in ("estimate", "std_error"):
            numbers[term, column] = [None if row is None else row[column] for row in rows]
        marks = ["" if row is None else "*" * stars * sum(row["pvalue"] < p for p in (0.1, 0.05, 0.01)) for row in rows]
        coefficients.append(
            [
                term,
                *(number(b, digits) + mark for b, mark in zip(numbers[term, "estimate"], marks, strict=True)),
            ]
        )
        coefficients.append(
            ["", *("" if se is None else f"({number(se, digits)})" for se in numbers[term, "std_error"])]
        )
    figures, tests = [], []
    if any(model.period_effects for model in models):
        figures.append(["Period effects", *("yes" if model.period_effects else "no" for model in models)])
    labels = dict.fromkeys(label for model in models for label in model.statistics)
    for label in sorted(labels, key=lambda label: (label.startswith("First"), label in COUNTS, label.startswith("R2"))):
        found = [model.statistics.get(label) for model in models]
        if any(isinstance(value, TestResult) for value in found):
            run = [value if isinstance(value, TestResult) and value.reason is None else None for value in found]
            for part in ("stat", "df", "pval"):
                numbers[label, part] = [None if test is None else getattr(test, part) for test in run]
            tests.append([label, *("" if t is None else f"{t.stat:.2f}" + f" [{t.df}]" * (t.dist != "z") for t in run)])
            tests.append(["  p-value", *("" if test is None else f"{test.pval:.4f}" for test in run)])
        else:
            values = numbers[label, "value"] = [None if isinstance(value, TestResult) else value for value in found]
            written = (
                f"{v:,}" if isinstance(v, int) else number(v, 2 if label.startswith("First") else digits)
                for v in values
            )
            (tests if label.startswith("First") else figures).append([label, *written])
    responses, covariances = ([getattr(model, field) for model in models] for field in ("response", "covariance"))
    for label, own in (("Response", responses), ("Covariance", covariances)):
        figures += [[label, *own]] * (len(set(own)) > 1)
    note = "Standard errors" + f" ({covariances[0]})" * (len(set(covariances)) == 1) + " in parentheses"
    notes = [
        note + "; degrees of freedom in brackets" * bool(tests) + "." + " * p < 0.1, ** p < 0.05, *** p < 0.01." * stars
    ]
    names = [model.name for model in models]
    frame = pd.DataFrame(
        list(numbers.values()),
        pd.MultiIndex.from_tuples(numbers, names=["term", "statistic"]),
        names,
        dtype=float,
    )
    return Comparison(
        title=f"Dependent variable: {responses[0]}" * (len(set(responses)) == 1),
        header=["", *names],
        sections=[Section("", rows) for rows in (coefficients, figures, tests) if rows],
        notes=notes,
        _numbers=frame,
    )
