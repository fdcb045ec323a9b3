"""The formula as text: its top-level parts, its quoted names, and syntax errors that point."""

import re
from dataclasses import dataclass

from panelhx import limits
from panelhx.errors import FormulaError

CLOSERS = {"(": ")", "[": "]", "{": "}"}
QUOTED = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")


@dataclass(frozen=True)
class Piece:
    """A top-level stretch of the formula, the separator before it, and where it starts."""

    text: str
    separator: str
    start: int
    # Whether a ^ outside any call follows a bare name, where it is not a power.
    bare_power: bool


def syntax_error(formula: str, position: int, problem: str) -> FormulaError:
    start = max(0, position - 60)
    shown = re.sub(r"\s", " ", formula[start : position + 60])
    return FormulaError(f"{problem}\n\n    {shown}\n    {' ' * (position - start)}^")


def split(formula: str) -> list[Piece]:
    """Cut at each top-level ~ and |, and write ^ inside a call as **, which binds as a power should."""
    if len(formula) > limits.FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is {limits.FORMULA_LENGTH:,}. "
            "Use fewer terms, or C(...) in place of dummies written out."
        )
    pieces: list[Piece] = []
    opened: list[tuple[int, bool]] = []  # position, and whether Python code follows
    text, separator, start, bare_power, position = "", "", 0, False, 0
    while position < len(formula):
        token = formula[position]
        in_code = bool(opened) and opened[-1][1]
        after_name = bool(re.match(r"[\w`]", text.rstrip()[-1:]))
        if token in "`\"'":
            quoted = QUOTED.match(formula, position)
            if quoted is None:
                raise syntax_error(formula, position, f"This {token} is never closed.")
            token = quoted.group()
        elif token in CLOSERS:
            opened.append((position, in_code or token != "(" or after_name))
            if len(opened) > limits.FORMULA_NESTING:
                problem = f"Brackets are nested past the limit of {limits.FORMULA_NESTING}. Compute this in a column."
                raise syntax_error(formula, position, problem)
        elif token in CLOSERS.values() and (not opened or CLOSERS[formula[opened.pop()[0]]] != token):
            raise syntax_error(formula, position, f"This {token} closes nothing. Remove it, or open it earlier.")
        elif token in "~|" and opened and not in_code:
            raise syntax_error(formula, position, f"{token} separates parts, and cannot stand in brackets.")
        elif not in_code and after_name and formula.startswith(("^", "**"), position):
            bare_power = True
        position += len(token)
        if token in {"~", "|"} and not opened:
            pieces.append(Piece(text, separator, start, bare_power))
            text, separator, start, bare_power = "", token, position, False
        else:
            text += "**" if token == "^" and in_code else " " if token.isspace() else token
    if opened:
        raise syntax_error(formula, opened[-1][0], f"This {formula[opened[-1][0]]} is never closed.")
    return [*pieces, Piece(text, separator, start, bare_power)]


def hide_backticks(text: str) -> tuple[str, dict[str, str]]:
    """Replace each `name` by an identifier that any parser accepts, and return what each stands for."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match.group()[0] != "`":
            return match.group()
        return aliases.setdefault(match.group()[1:-1], f"_quoted{len(aliases)}_")

    return QUOTED.sub(alias, text), {hidden: name for name, hidden in aliases.items()}
