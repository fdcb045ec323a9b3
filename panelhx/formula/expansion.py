"""A bound on the terms that a formula expands into, taken from its text, since the parser would build them all."""

import math
import re

from panelhx import limits
from panelhx.errors import FormulaError
from panelhx.formula.scan import QUOTED

CODE = re.compile(r"(?<![\w.])[\w.]+\s*\([^()]*\)|\{[^{}]*\}|\[[^\[\]]*\]")
GROUP = re.compile(r"\(([^()]*)\)")


def check_terms(count: float) -> None:
    if not count <= limits.COLUMNS:
        raise FormulaError(
            f"The formula expands past the limit of {limits.COLUMNS:,} columns. Use fewer terms or interactions."
        )


def check_expansion(text: str) -> None:
    """Work outward, replacing each piece of code by a name and each group by #its size#."""
    text = QUOTED.sub("s", text).replace("**", "^")
    while CODE.search(text) or GROUP.search(text):
        text = CODE.sub("f", text) if CODE.search(text) else GROUP.sub(lambda group: f"#{_size(group[1]):.0f}#", text)
    _size(text)


def _size(expression: str) -> float:
    summands = re.split(r"[-+]", expression)
    check_terms(len(summands))
    total = 0.0
    for summand in summands:  # a * b is (1 + a)(1 + b) - 1
        products = (math.prod(map(_power, operand.split(":"))) for operand in re.split(r"[*/]", summand))
        total += math.prod(product + 1 for product in products) - 1
    # (a + b + ...)^2 is built as every ordered pair, hence the allowance.
    check_terms(total / 10)
    return total


def _power(atom: str) -> float:
    base, *powers = (word.strip() for word in atom.split("^"))
    count = float(base[1:-1]) if re.fullmatch(r"#[0-9]+#", base) else 1.0
    degree = math.prod(int(power[:9]) for power in powers if power.isdecimal())
    return math.inf if degree >= 99 else min(count, 999.0) ** degree
