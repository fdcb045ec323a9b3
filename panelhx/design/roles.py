"""Which variables of a dynamic equation are strictly exogenous, and whose lags instrument the rest."""

import ast
from dataclasses import dataclass, replace

import numpy as np

from panelhx.arrays import Floats
from panelhx.design.blocks import Remarks, lags_response
from panelhx.design.codebook import PERIOD, Codebook
from panelhx.design.equation import LAGGED, Variable
from panelhx.design.grid import Grid
from panelhx.errors import FormulaError, listing
from panelhx.formula.code import SHIFTS, Code, Name, Special
from panelhx.formula.evaluate import code_of, names_read
from panelhx.formula.parser import INSTRUMENT_LABELS, Factor

# The first lag in levels that is uncorrelated with the differenced noise.
FIRST_LAG = {"endog": 2, "pre": 1}
# How far back a column is compared with the response, to see whether it is a lag by another name.
SEARCHED_LAGS = 4


@dataclass(frozen=True)
class Roles:
    """The variables of a dynamic equation.

    Attributes
    ----------
    sources : dict
        For each column whose lags are instruments, the first such lag.
    bases : dict
        For each plain lag, the name of what it lags.
    feedback : tuple of str
        The regressors that are made from the response in other periods, but are not plain lags of it.
    """

    response: Variable
    variables: tuple[Variable, ...]
    sources: dict[int, int]
    bases: dict[str, str]
    feedback: tuple[str, ...]

    @property
    def regressors(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.label not in INSTRUMENT_LABELS]


def assign_roles(
    codebook: Codebook, response: Variable, variables: list[Variable], remarks: Remarks, grid: Grid
) -> Roles:
    """Lags of the response, and of `pre:` or `endog:` terms, share the instruments of what they lag."""
    formula = codebook.request.formulas[0]
    factors = {column.name: column.term.factors for column in codebook.equations[0]}
    varying = [variable for variable in variables if variable.varies and variable.label != PERIOD]
    bases = _bases([response, *varying], factors)
    declared = {variable.name: variable.label for variable in varying}
    labels = {v.name: "z2" for v in variables if v.label in FIRST_LAG and not v.varies}
    sources, feedback, inherited = {}, [], []
    for variable in varying:
        name, label = variable.name, variable.label
        if label in INSTRUMENT_LABELS:
            continue
        base_label, written = declared.get(bases.get(name, "")), bases.get(name) == response.name
        shifted = any(lags_response(factor, formula) for factor in factors[name])
        if written or _holds_a_lag(grid, variable, response):
            labels[name], bases[name] = LAGGED, response.name
            if not written and label in FIRST_LAG:  # a lag made beforehand may reach back past the first row
                sources[variable.column] = FIRST_LAG[label]
            else:
                sources[response.column] = FIRST_LAG["endog"]
                if not shifted:
                    remarks.notes.append(f"{name} holds a lag of {response.name}, and is instrumented as one.")
        elif shifted:
            age = _age(factors[name], formula.response) - _age(factors[response.name], formula.response)
            labels[name] = "pre" if age > 0 and label != "endog" else "endog"
            sources[variable.column] = FIRST_LAG[labels[name]] + max(0, -age)
            feedback.append(name)
        elif base_label in FIRST_LAG and (label != "endog" or base_label == "endog"):
            labels[name] = base_label
        elif label in FIRST_LAG:
            sources[variable.column] = FIRST_LAG[label]
        if label == "x1" and (labels.get(name) == LAGGED or shifted):
            raise FormulaError(f"{name} holds the entity effect, so it cannot be under x1:. Remove that label.")
        if label not in FIRST_LAG and labels.get(name) in FIRST_LAG:
            inherited.append(name)
    if inherited:
        remarks.notes.append(f"Not taken as strictly exogenous, being made from what is not: {listing(inherited)}.")

    doubted = {
        v.name: names_read(factors[v.name]) for v in (response, *varying) if v == response or v.column in sources
    }
    for variable in varying:
        name, reads = variable.name, names_read(factors[variable.name])
        origin = next((other for other, names in doubted.items() if names and names <= reads), None)
        if origin is not None and variable.label == "iv":
            labels[name] = "iv2"
            remarks.notes.append(f"{name} holds the entity effect, as {origin} does, so it is taken as under iv2:.")
        elif origin is not None and labels.get(name, variable.label) in {"x1", "x2"}:
            remarks.changes.append(
                f"{name} is made from the same data as {origin}, but is taken as strictly exogenous. "
                "If it is not, put it under pre: or endog:."
            )
    assigned = tuple(replace(variable, label=labels.get(variable.name, variable.label)) for variable in variables)
    return Roles(response, assigned, sources, bases, tuple(feedback))


def _bases(variables: list[Variable], factors: dict[str, tuple[Factor, ...]]) -> dict[str, str]:
    """For each column of lag(x, k), or of a lag of such a lag, the name of that column of x."""
    unlagged, lagged = {}, {}
    for variable in variables:
        if len(factors[variable.name]) == 1:
            code = whole = code_of(factors[variable.name][0])
            while isinstance(code.only, Special) and _distance(code.only) > 0:
                code = code.only.argument
            part = variable.name.removeprefix(variable.term)  # such as [T.west]
            text = (code.only.name if isinstance(code.only, Name) else code.text) + part
            if code is whole:
                unlagged[text] = variable.name
            else:
                lagged[variable.name] = text
    return {name: unlagged.get(text, text) for name, text in lagged.items()}


def _distance(call: Special) -> int:
    """How far back a call moves the latest value it reads. A distance that is not a written number counts as 1."""
    if call.function not in SHIFTS:
        return 0
    written = ast.parse(call.rest.text.replace("`", ""), mode="eval").body
    assert isinstance(written, ast.Call)
    try:
        periods = int(ast.literal_eval([*written.args, *(keyword.value for keyword in written.keywords)][0]))
    except (IndexError, ValueError):
        periods = 1
    return {"lag": periods, "lead": -periods, "diff": min(0, periods)}[call.function]


def _age(factors: tuple[Factor, ...], response: Factor) -> int:
    """How many periods old the latest value is that the factors read from the response's columns."""
    names = names_read((response,))

    def ages(code: Code) -> list[int]:
        found = [0 for item in code.inputs.values() if isinstance(item, Name) and item.name in names]
        calls = [item for item in code.inputs.values() if isinstance(item, Special)]
        return found + [age + _distance(call) for call in calls for age in ages(call.argument)]

    return min((age for factor in factors for age in ages(code_of(factor))), default=0)


def _holds_a_lag(grid: Grid, variable: Variable, response: Variable) -> bool:
    """Whether a column repeats the response's earlier values, as one made with shift() does."""
    for distance in range(1, SEARCHED_LAGS + 1):
        earlier = grid.calendar.earlier(distance)
        now = np.flatnonzero(earlier >= 0)
        for entities in (slice(100), slice(None)):  # the first few settle nearly every case
            own, past = (
                grid.values[variable.column][now, entities],
                grid.values[response.column][earlier[now], entities],
            )
            both = grid.complete[now, entities] & ~np.isnan(past)
            if not _alike(own[both], past[both]):
                break
        else:
            # Agreement on a few rows, or on rows that hold one value, could be chance.
            if 4 * both.sum() >= grid.complete.sum() and np.ptp(past[both]):
                return True
    return False


def _alike(values: Floats, others: Floats) -> bool:
    """Equal, but for having been stored in single precision."""
    return not len(values) or bool(np.abs(values - others).max() <= 1e-5 * others.std())
