"""Factors to values: numbers with NaN where missing, or coded categories."""

import copy
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from panelhx import limits
from panelhx.arrays import Array, Bools
from panelhx.data.columns import Categories, categories, missing, numbers_of, text_as_numbers
from panelhx.data.frame import Frame
from panelhx.data.index import PanelIndex
from panelhx.errors import DataError, FormulaError, PanelhxError, suggestion
from panelhx.formula.code import (
    CATEGORICAL,
    FUNCTIONS,
    HELPERS,
    SHIFTS,
    SPECIAL,
    STATEFUL,
    Code,
    Function,
    Name,
    Special,
    compile_code,
)
from panelhx.formula.parser import Factor, quote

# One column, several columns (poly, bs) as a frame, or categories.
Value: TypeAlias = "Array | pd.DataFrame | Categories"
States: TypeAlias = dict[str, dict[str, Any]]


def code_of(factor: Factor) -> Code:
    return compile_code(factor.text if factor.is_code else f"`{factor.text}`")


def calls(factor: Factor, functions: set[str]) -> bool:
    """Whether the factor calls one of the special functions, at any depth."""
    return factor.is_code and any(isinstance(i, Special) and i.function in functions for i in code_of(factor).walk())


def missing_rows(value: Value) -> Bools | None:
    return missing(value.to_numpy() if isinstance(value, pd.DataFrame) else value)


class Evaluator:
    """Evaluates factors on every row of a frame.

    Until `settle` is called, a stateful transform such as center(x) passes its input through, which
    shows the missing rows without learning from rows that will be dropped.
    """

    def __init__(self, frame: Frame, index: Callable[[], PanelIndex], context: Mapping[str, Any]) -> None:
        self.frame, self.index, self.context = frame, index, context
        self.states: States = {}
        self.sample: Bools | None = None
        self.learns = False
        self.on_every_row: set[str] = set()
        # The stateful calls that lack a state, each with the values it would learn from.
        self.unlearned: dict[str, Array] = {}
        self.warnings: dict[str, None] = {}
        self._columns: dict[str, Any] = {}

    def settle(self, sample: Bools, states: States | None, factors: Iterable[Factor] = ()) -> None:
        """From now on apply transforms to the sample's rows: with the given states, or else learning them."""
        # Under a lag, rows outside the sample still supply values.
        lags = [
            i
            for f in factors
            if f.is_code
            for i in code_of(f).walk()
            if isinstance(i, Special) and i.function in SHIFTS
        ]
        self.on_every_row = {i.text for lag in lags for i in lag.argument.walk() if isinstance(i, Special)}
        self.sample, self.learns = sample, states is None
        self.states, self.unlearned = copy.deepcopy(states or {}), {}

    def factor(self, factor: Factor) -> Value:
        try:
            if not factor.is_code:
                return self._value(factor.text, self._variable(factor.text))
            with np.errstate(all="ignore"):
                return self._evaluate(code_of(factor))
        except PanelhxError:
            raise
        except Exception as error:  # the user's code can raise anything
            hint = "Check its arguments, and that its columns hold numbers."
            if isinstance(error, AttributeError):
                hint = "A column name with a dot goes in backticks."
            raise FormulaError(f"Cannot evaluate {factor.text!r}: {type(error).__name__}: {error}. {hint}") from error

    def _evaluate(self, code: Code) -> Value:
        if isinstance(code.only, Special):
            return self._special(code.only)
        if isinstance(code.only, Name):
            return self._value(code.text, self._variable(code.only.name))
        result, absent = self._run(code)
        value = self._value(code.text, result)
        lost = None if isinstance(value, Categories) else missing_rows(value)
        settled = self.sample is not None or not any(
            isinstance(i, Special) and i.function in STATEFUL for i in code.walk()
        )
        if lost is not None and settled and (absent is None or (lost & ~absent).any()):
            self.warnings[f"{code.text} is undefined for some values in the data; they count as missing."] = None
        # x > 0 is False where x is missing, but the row has no value.
        return value if absent is None or code.missing_aware else _blank(value, absent)

    def _run(self, code: Code) -> tuple[Any, Bools | None]:
        scope: dict[str, Any] = {"__builtins__": {}, **HELPERS}
        absent = None
        for key, item in code.inputs.items():
            if isinstance(item, Function):
                scope[key] = self._function(item.name)
                continue
            value = self._special(item) if isinstance(item, Special) else self._variable(item.name)
            if isinstance(item, Special) or item.name in self.frame.names:
                mask = value.isna().to_numpy() if isinstance(value, pd.Series) else missing_rows(value)
                absent = mask if absent is None else absent if mask is None else absent | mask
                value = _for_code(value)
            scope[key] = value
        return eval(code.compiled, scope), absent

    def arguments(self, call: Special) -> tuple[tuple[Any, ...], dict[str, Any]]:
        args, kwargs = self._run(call.rest)[0]
        return args, kwargs

    def _function(self, name: str) -> Any:
        if name in self.context:
            return self.context[name]
        if name in FUNCTIONS:
            return FUNCTIONS[name]
        raise FormulaError(
            f"Unknown function {name!r}. {suggestion(name, [*SPECIAL, *FUNCTIONS, *self.context])} "
            "Pass your own with context=."
        )

    def _variable(self, name: str) -> Any:
        if name not in self.frame.names:
            if name in self.context:
                return self.context[name]
            if name in FUNCTIONS and not isinstance(FUNCTIONS[name], np.ufunc):
                return FUNCTIONS[name]  # Sum in C(x, Sum)
            dotted = [column for column in self.frame.names if column.startswith((f"{name}.", f"{name} "))]
            hint = f"Write {quote(dotted[0])}, in backticks." if dotted else suggestion(name, self.frame.names)
            raise FormulaError(f"The data have no column {name!r}. {hint} Other values come through context=.")
        if name not in self._columns:
            self._columns[name] = self._clean(name, self.frame.column(name))
        return self._columns[name]

    def _clean(self, name: str, column: pd.Series) -> Any:
        if (values := numbers_of(column)) is not None:
            return values
        if column.dtype.kind in "Mmc" or isinstance(column.dtype, pd.PeriodDtype):
            return column.reset_index(drop=True)
        return categories(column.rename(name))

    def _value(self, text: str, result: Any) -> Value:
        """Check what a column or some code gave, and give it its plain form."""
        orders = (pd.RangeIndex(len(self.frame)), self.frame.index)
        if isinstance(result, pd.Series) and not any(result.index.equals(index) for index in orders):
            raise FormulaError(f"{text!r} has an index unlike the data's. Put it in the data as a column.")
        if not isinstance(result, Categories) and np.shape(result)[:1] != (len(self.frame),):
            raise FormulaError(f"{text!r} must give one value for each row, but gives {_describe(result)}.")
        if not isinstance(result, Categories) and np.ndim(result) == 2:
            return pd.DataFrame(result).reset_index(drop=True).astype(float).rename(columns=str)
        if isinstance(result, np.ndarray) and result.dtype.kind in "biuf":
            return result
        value = result if isinstance(result, Categories) else self._clean(text, pd.Series(result))
        if isinstance(value, pd.Series):
            raise DataError(
                f"{text!r} holds {value.dtype} values, which are not real numbers. Convert it, or write "
                f"C({quote(text)}) for categories."
            )
        if isinstance(value, Categories) and (read := text_as_numbers(text, value)) is not None:
            self.warnings[f"{text!r} is text and was read as numbers; for categories write C({quote(text)})."] = None
            return read
        return value

    def _special(self, call: Special) -> Value:
        args, kwargs = self.arguments(call)
        if call.function in CATEGORICAL:
            return replace(self._categorical(call.argument), args=args, kwargs=kwargs)
        value = self._evaluate(call.argument)
        if call.function in SHIFTS:
            return self._shift(call, value, distance_of(call, *args, **kwargs))
        if not isinstance(value, np.ndarray):
            raise FormulaError(f"{call.text} needs one column of numbers, which {call.argument.text!r} is not.")
        return self._stateful(call, value.astype(float), args, kwargs)

    def _categorical(self, code: Code) -> Categories:
        if isinstance(code.only, Name) and code.only.name in self.frame.names:
            return categories(self.frame.column(code.only.name))
        result, absent = self._run(code)
        if np.shape(result) != (len(self.frame),):
            raise FormulaError(f"C({code.text}) needs one value for each row, but got {_describe(result)}.")
        coded = categories(pd.Series(result))
        return (
            coded if absent is None or code.missing_aware else replace(coded, codes=np.where(absent, -1, coded.codes))
        )

    def _shift(self, call: Special, value: Value, distance: int) -> Value:
        rows = self.index().earlier_rows(distance)
        if isinstance(value, Categories):
            if call.function == "diff":
                raise FormulaError(f"{call.text} needs numbers, but {call.argument.text!r} holds categories.")
            return replace(value, codes=np.where(rows < 0, -1, value.codes[rows]))
        now = np.asarray(value, dtype=float)
        before = now[rows]
        before[rows < 0] = np.nan
        result = now - before if call.function == "diff" else before
        return pd.DataFrame(result, columns=value.columns) if isinstance(value, pd.DataFrame) else result

    def _stateful(self, call: Special, x: Array, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Value:
        if any(
            isinstance(size, numbers.Real) and not isinstance(size, bool) and not abs(float(size)) <= limits.COLUMNS
            for size in (*args[:1], kwargs.get("df"), kwargs.get("degree"))
        ) and call.function not in {"scale", "standardize"}:
            raise FormulaError(f"{call.text} is past the limit of {limits.COLUMNS:,} columns. Ask for fewer.")
        rows = np.isfinite(x)
        key = call.text
        if self.sample is not None and key not in self.on_every_row:
            rows &= self.sample
        if key not in self.states and not (self.learns and rows.any()):
            self.unlearned[key] = x[rows]
            return x
        if not rows.any():
            return x if call.function in {"center", "scale", "standardize"} else np.full(len(x), np.nan)
        state = self.states.setdefault(key, {})
        result = TRANSFORMS[call.function](x[rows], *args, **kwargs, _state=state)
        names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            names, result = list(result), np.column_stack(list(result.values()))
        if not np.isfinite(result).all() and kwargs.get("extrapolation") != "na":
            raise DataError(f"{call.text} is undefined: {call.argument.text!r} takes too few distinct values.")
        full = np.full((len(x), *result.shape[1:]), np.nan)
        full[rows] = result
        full[np.isinf(x)] = np.inf
        return full if full.ndim == 1 else pd.DataFrame(full, columns=names).rename(columns=str)


def distance_of(call: Special, k: object = 1, *others: object, **options: object) -> int:
    """How many periods back a lag, lead or diff looks."""
    if others or options or not isinstance(k, numbers.Real) or not abs(float(k)) < 2**31 or int(float(k)) != k:
        raise FormulaError(f"{call.text} takes one whole number of periods, as in {call.function}(x, 2).")
    return -int(float(k)) if call.function == "lead" else int(float(k))


def _for_code(value: Any) -> Any:
    """A column as the user's code sees it: a Series, in a type that cannot overflow."""
    if isinstance(value, Categories):
        column = pd.Series(pd.Categorical.from_codes(value.codes, value.labels, ordered=value.declared))
        if value.declared:
            return column
        try:
            read = text_as_numbers("", value)
        except DataError:
            read = None
        return column.astype(object) if read is None else pd.Series(read)
    if isinstance(value, np.ndarray):
        exact = value.dtype.kind == "b" or (value.dtype.kind in "iu" and np.abs(value).max(initial=0) >= 2.0**53)
        return pd.Series(value if exact else value.astype(float), copy=exact)
    return value


def _blank(value: Value, rows: Bools) -> Value:
    if isinstance(value, Categories):
        return replace(value, codes=np.where(rows, -1, value.codes))
    if isinstance(value, pd.DataFrame):
        return value.where(~np.broadcast_to(rows[:, None], value.shape))
    return np.where(rows, np.nan, value)


def _describe(result: Any) -> str:
    shape = np.shape(result)
    return f"{shape[0]:,} values" if shape else f"a single {type(result).__name__}"
