"""GMM instruments for dynamic models, stored by equation row so that their zeros cost nothing.

A slot is one period of the differenced or the level equation. It holds only the instruments that are
nonzero in it, (instruments, N), and where they stand among all instruments.
"""

import ast
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from panelhx import limits
from panelhx.arrays import Bools, Floats, Ints
from panelhx.design.blocks import Remarks, lags_response
from panelhx.design.codebook import PERIOD, Codebook
from panelhx.design.equation import LAGGED, Variable
from panelhx.design.grid import Grid
from panelhx.engine.factor import factor_of
from panelhx.engine.rank import basis
from panelhx.errors import FormulaError, PanelhxError, listing
from panelhx.formula.code import Name, Special
from panelhx.formula.evaluate import code_of
from panelhx.formula.parser import INSTRUMENT_LABELS, Factor

# The first lag in levels that is uncorrelated with the differenced noise.
FIRST_LAG = {"endog": 2, "pre": 1}


@dataclass(frozen=True)
class DynamicSpec:
    method: str
    steps: int
    max_lags: int | None
    collapse: bool
    all_periods: bool


@dataclass(frozen=True)
class Roles:
    """The variables of a dynamic equation. `sources` maps a column to the first of its lags that is an instrument."""

    response: Variable
    variables: tuple[Variable, ...]
    sources: dict[int, int]
    # For each plain lag, the name of what it lags.
    bases: dict[str, str]

    @property
    def regressors(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.label not in INSTRUMENT_LABELS]


def assign_roles(codebook: Codebook, response: Variable, variables: list[Variable], remarks: Remarks) -> Roles:
    """Lags of the response, and of `pre:` or `endog:` terms, share the instruments of what they lag."""
    formula = codebook.request.formulas[0]
    factors = {column.name: column.term.factors for column in codebook.equations[0]}
    bases = {v.name: name for v in variables if v.column and (name := _lag_of(factors[v.name])) is not None}
    by_name = {variable.name: variable for variable in variables}
    sources, assigned, inherited = {}, [], []
    for variable in variables:
        label, base = variable.label, by_name.get(bases.get(variable.name, ""))
        dynamic = variable.column and any(lags_response(factor, formula) for factor in factors[variable.name])
        if dynamic and label in {"x1", "z1"}:
            raise FormulaError(
                f"{variable.name} holds the entity effect, so it cannot be under {label}:. Remove that label."
            )
        if label in INSTRUMENT_LABELS or not variable.varies:
            label = "z2" if label in FIRST_LAG else label
        elif bases.get(variable.name) == response.name:
            label, sources[response.column] = LAGGED, FIRST_LAG["endog"]
        elif base is not None and base.label in FIRST_LAG and (label != "endog" or base.label == "endog"):
            inherited += [variable.name] * (label not in FIRST_LAG)
            label = base.label
        elif label in FIRST_LAG or dynamic:
            if label not in FIRST_LAG:
                label = (
                    "pre" if all(_is_past(factor, formula.response) for factor in factors[variable.name]) else "endog"
                )
                inherited.append(variable.name)
            sources[variable.column] = FIRST_LAG[label]
        assigned.append(replace(variable, label=label))
    if inherited:
        remarks.notes.append(f"Not taken as strictly exogenous, being made from what is not: {listing(inherited)}.")
    return Roles(response, tuple(assigned), sources, bases)


def _distance(call: Special) -> int:
    """How far back a lag looks, if that is written as a number; else 0."""
    written = ast.parse(call.rest.text.replace("`", ""), mode="eval").body
    assert isinstance(written, ast.Call)
    given = [*written.args, *(keyword.value for keyword in written.keywords), ast.Constant(1)][0]
    if call.function != "lag" or isinstance(given, ast.UnaryOp):
        return 0
    return int(given.value) if isinstance(given, ast.Constant) and isinstance(given.value, int | float) else 1


def _lag_of(factors: tuple[Factor, ...]) -> str | None:
    """The name of x, if the term is lag(x, k) or a lag of such a lag."""
    call = code_of(factors[0]).only if len(factors) == 1 and factors[0].is_code else None
    name = None
    while isinstance(call, Special) and _distance(call) > 0:
        code, call = call.argument, call.argument.only
        name = call.name if isinstance(call, Name) else code.text
    return name


def _is_past(factor: Factor, response: Factor) -> bool:
    """Whether the factor reads the response's columns only under a lag."""
    names = {item.name for item in code_of(response).walk() if isinstance(item, Name)}
    pending = list(code_of(factor).inputs.values())
    while pending:
        item = pending.pop()
        if isinstance(item, Name) and item.name in names:
            return False
        if isinstance(item, Special) and not _distance(item):
            pending += item.argument.inputs.values()
    return True


@dataclass(frozen=True)
class Slot:
    """One period of one equation. `data` is (response and regressors, N), zero where `present` is not."""

    period: int
    differenced: bool
    present: Bools
    data: Floats
    columns: Ints
    instruments: Floats


@dataclass(frozen=True)
class Stack:
    """The slots, and how many instruments belong to the differenced equation, which come first, and in all."""

    slots: list[Slot]
    n_differenced: int
    n_instruments: int


class Builder:
    """Builds a model's slots from a grid."""

    def __init__(self, grid: Grid, roles: Roles, spec: DynamicSpec) -> None:
        self.grid, self.roles, self.spec = grid, roles, spec
        self.steps, self.before = grid.calendar.known_steps(), grid.calendar.earlier(1)
        self.follows = grid.complete & grid.complete[self.before] & (self.before >= 0)[:, None]
        self.differenced = np.flatnonzero(self.follows.any(axis=1)).tolist()
        self.levels = [] if spec.method == "ab" else np.flatnonzero(grid.complete.any(axis=1)).tolist()
        self.shift = grid.shift * any(variable.column == 0 for variable in roles.regressors)

    def data(self, variables: list[Variable], period: int, differenced: bool) -> Floats:
        columns = [variable.column for variable in variables]
        now = self.grid.values[columns, period]
        if differenced:
            varies = np.array([variable.varies for variable in variables], dtype=bool)[:, None]
            return np.where(self.follows[period] & varies, now - self.grid.values[columns, self.before[period]], 0)
        return np.where(self.grid.complete[period], now - self.shift[columns, None], 0)

    def factor(self, variables: list[Variable], periods: list[int], differenced: bool) -> tuple[Floats, Floats]:
        """A factor of the variables over one equation's rows, and their floors."""
        factor = factor_of(lambda: (self.data(variables, t, differenced) for t in periods), len(variables))
        return factor, self.grid.noise[[v.column for v in variables]] * np.sqrt(self.grid.complete.sum())

    def level_instruments(self, variables: list[Variable]) -> Floats:
        """An orthonormal basis, (instruments, N), of Z1 and the entity means of X1."""
        trusted = [v for v in variables if v.label in {"z1", "x1", "iv"}]
        counts = self.grid.complete.sum(axis=0)
        means = sum(self.data(trusted, period, differenced=False) for period in self.levels) / counts
        floors = self.grid.noise[[v.column for v in trusted]] * np.sqrt(len(counts))
        return basis(np.asarray(means).T, floors)[0].T

    def lags(self, period: int) -> Iterator[tuple[Hashable, int, int]]:
        """For the differenced equation in one period: each instrument's key, column and period."""
        spec, distances = self.spec, self.steps[period] - self.steps
        place = None if spec.collapse else period
        for column, first in self.roles.sources.items():
            last = np.inf if spec.max_lags is None else first + spec.max_lags - 1
            for source in np.flatnonzero((distances >= first) & (distances <= last)).tolist():
                yield (column, place, int(distances[source])), column, source
        for variable in self.exogenous if spec.all_periods else ():
            for source in range(len(distances)):
                yield (variable.column, place, int(distances[source])), variable.column, source

    @property
    def exogenous(self) -> list[Variable]:
        return [v for v in self.roles.variables if v.varies and v.label in {"x1", "x2", *INSTRUMENT_LABELS}]

    def check_size(self) -> None:
        keys, stored = set(), 0
        for period in self.differenced:
            for key, _, _ in self.lags(period):
                keys.add(key)
                stored += len(self.grid.entities)
            if len(keys) > limits.INSTRUMENTS or stored > limits.CELLS:
                size = f"{limits.INSTRUMENTS:,} instruments" if stored <= limits.CELLS else f"{limits.CELLS:,} cells"
                raise PanelhxError(
                    f"An instrument for each lag in each of {len(self.differenced):,} periods passes the limit of "
                    f"{size}. Use collapse=True, or max_lags=."
                )

    def stack(self, regressors: list[Variable]) -> Stack:
        grid, both = self.grid, [self.roles.response, *regressors]
        numbers: dict[Hashable, int] = {}

        def slot(period: int, differenced: bool, rows: dict[Hashable, Floats]) -> Slot:
            present = self.follows[period] if differenced else grid.complete[period]
            values = np.array(list(rows.values())).reshape(len(rows), len(present))
            values = np.where(present & ~np.isnan(values), values, 0)
            live = np.asarray(values.any(axis=1))
            columns = [numbers.setdefault(key, len(numbers)) for key, keep in zip(rows, live, strict=True) if keep]
            data = self.data(both, period, differenced)
            return Slot(period, differenced, present, data, np.array(columns, dtype=np.intp), values[live])

        own = [] if self.spec.all_periods else self.exogenous
        # An orthonormal basis of the differences, or a cubic trend would lose rank in their cross-products.
        to_basis = basis(*self.factor(own, self.differenced, differenced=True))[1]
        dummies = [variable for variable in self.roles.variables if variable.label == PERIOD]
        slots = []
        for period in self.differenced:
            rows = {key: grid.values[column, source] for key, column, source in self.lags(period)}
            standard = [*(to_basis.T @ self.data(own, period, True)), *self.data(dummies, period, True)]
            slots.append(slot(period, True, rows | dict(enumerate(standard))))
        n_differenced = len(numbers)
        by_entity = self.level_instruments(list(self.roles.variables)) if self.levels else np.zeros((0, 0))
        for period in self.levels:
            rows = {("entity", number): values for number, values in enumerate(by_entity)}
            for column, first in self.roles.sources.items() if self.spec.method == "bb" else ():
                latest = period if first == 1 else self.before[period]
                if latest >= 0 and self.before[latest] >= 0:
                    change = grid.values[column, latest] - grid.values[column, self.before[latest]]
                    rows["level", column, None if self.spec.collapse else period] = change
            slots.append(slot(period, False, rows))
        return Stack(slots, n_differenced, len(numbers))
