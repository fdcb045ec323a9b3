"""One small table type, written as text, HTML, LaTeX or Markdown. Every cell stays text in each."""

import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

WIDTH = 88
# Rules take the text's colour at low opacity, so they suit light and dark notebooks alike.
RULE = "1px solid rgba(128,128,128,0.6)"
CELL = "padding:2px 10px;border:none;background:transparent;white-space:pre-wrap;"
LATEX = {
    **{mark: "\\" + mark for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def number(value: float | None, digits: int = 4) -> str:
    """Fixed decimals where they show two figures or more, else significant figures."""
    if value is None or math.isnan(value):
        return ""
    if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7 or math.isinf(value):
        return f"{value:.{digits}f}"
    return f"{value:.{digits + 2}f}" if 10.0 ** (-1 - digits) <= abs(value) < 1 and digits > 1 else f"{value:.2e}"


def _visible(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", lambda match: repr(match[0])[1:-1], text)


def _html(text: str) -> str:
    return html.escape(_visible(text)).replace("$", "<span>$</span>")


def _latex(text: str) -> str:
    if match := re.fullmatch(r"(-?)([\d.]+(?:e[-+]\d+)?)(\**)", text):
        return "$-$" * bool(match[1]) + match[2] + f"$^{{{match[3]}}}$" * bool(match[3])
    return "".join(LATEX.get(character, character) for character in _visible(text))


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", html.escape(_visible(text), quote=False))


@dataclass(frozen=True)
class Section:
    """Rows under an optional heading. The first cell of a row is its label."""

    heading: str
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True, repr=False)
class Table:
    """A title, facts as (label, value) pairs, a grid, more facts, and notes."""

    title: str = ""
    facts: Sequence[tuple[str, str]] = ()
    header: Sequence[str] = ()
    sections: Sequence[Section] = ()
    closing: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()

    def __call__(self) -> "Table":
        """`res.summary()` and `res.summary` are the same thing."""
        return self

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_text(self) -> str:
        """Plain text, for a terminal or a log."""
        indent = "  " * any(section.heading for section in self.sections)
        parts = [
            [[indent * bool(s.heading) + _visible(row[0]), *map(_visible, row[1:])] for row in s.rows]
            for s in self.sections
        ]
        header = list(map(_visible, self.header))
        widths = [
            max(map(len, column)) for column in zip(header, *(row for part in parts for row in part), strict=True)
        ]
        span = sum(widths) + 2 * (len(widths) - 1)
        width = max(span, WIDTH if self.facts else 0, len(self.title))

        def line(cells: Sequence[str]) -> str:
            figures = (cell.rjust(size + 2) for cell, size in zip(cells[1:], widths[1:], strict=True))
            return (cells[0].ljust(widths[0] + width - span) + "".join(figures)).rstrip()

        def pairs(facts: Sequence[tuple[str, str]]) -> list[str]:
            margin = max((len(label) for label, _ in (*self.facts, *self.closing)), default=0) + 2
            return [wrap(value, _visible(label).ljust(margin)) for label, value in facts]

        def wrap(text: str, start: str) -> str:
            return textwrap.fill(
                _visible(text), max(width, WIDTH), initial_indent=start, subsequent_indent=" " * len(start),
                break_long_words=False, break_on_hyphens=False,
            )  # fmt: skip

        blocks = [pairs(self.facts), [line(header)] if header else []]
        for section, part in zip(self.sections, parts, strict=True):
            if section.heading and len(blocks) > 2:
                blocks[-1] += [_visible(section.heading), *map(line, part)]
            else:
                blocks.append([_visible(section.heading)] * bool(section.heading) + list(map(line, part)))
        blocks.append(pairs(self.closing))
        body = f"\n{'-' * width}\n".join("\n".join(block) for block in blocks if block)
        title = [_visible(self.title)] * bool(self.title)
        return "\n".join([*title, "=" * width, body, "=" * width, *(wrap(note, "- ") for note in self.notes)])

    def to_html(self) -> str:
        """HTML that takes its colours from the page."""

        def row(cells: Sequence[str], tag: str = "td", style: str = "", span: int = 1, figures: bool = True) -> str:
            written = "".join(
                f'<{tag} colspan="{span}" style="{CELL}text-align:{"right" if place and figures else "left"};{style}">'
                f"{_html(cell)}</{tag}>"
                for place, cell in enumerate(cells)
            )
            return f'<tr style="background:transparent">{written}</tr>'

        def table(rows: list[str]) -> str:
            style = f"border-collapse:collapse;margin:0;width:100%;table-layout:auto;border:none;border-top:{RULE};"
            return f'<table style="{style}font-variant-numeric:tabular-nums">{"".join(rows)}</table>' if rows else ""

        grid = [row(self.header, "th", f"border-bottom:{RULE};")] if self.header else []
        for place, section in enumerate(self.sections):
            if section.heading:
                grid.append(row([section.heading], "td", "font-style:italic;opacity:0.75;", len(self.header)))
            ruled = f"border-top:{RULE};" if place and not section.heading else ""
            grid += [row(cells, style="" if position else ruled) for position, cells in enumerate(section.rows)]
        facts, closing = ([row(pair, figures=False) for pair in pairs] for pairs in (self.facts, self.closing))
        notes = "".join(f"<li>{_html(note)}</li>" for note in self.notes)
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="display:inline-block;max-width:100%;overflow-x:auto">'
            + (f'<div style="font-weight:bold;padding:4px 10px">{_html(self.title)}</div>' if self.title else "")
            + f'{table(facts)}{table(grid)}{table(closing)}<div style="border-top:{RULE}"></div>'
            + (f'<ul style="max-width:52em;font-size:0.9em;margin:6px 0">{notes}</ul>' if notes else "")
            + "</div>"
        )

    def to_latex(self) -> str:
        """A ``tabular`` for the booktabs package."""
        count = max(len(self.header), 2)

        def row(cells: Sequence[str]) -> str:
            return " & ".join(map(_latex, cells)) + r" \\"

        def wide(text: str) -> str:
            return rf"\multicolumn{{{count}}}{{p{{0.8\linewidth}}}}{{{text}}} \\"

        def pairs(facts: Sequence[tuple[str, str]]) -> list[str]:
            return [wide(_latex(f"{label}: {value}")) for label, value in facts]

        blocks = [
            [wide(_latex(self.title))] * bool(self.title) + pairs(self.facts),
            [row(self.header)] * bool(self.header),
        ]
        for section in self.sections:
            blocks.append(
                [wide(rf"\emph{{{_latex(section.heading)}}}")] * bool(section.heading) + list(map(row, section.rows))
            )
        body = "\n\\midrule\n".join("\n".join(block) for block in [*blocks, pairs(self.closing)] if block)
        notes = [wide(rf"\footnotesize {_latex(note)}") for note in self.notes]
        return "\n".join(
            [
                rf"\begin{{tabular}}{{l{'r' * (count - 1)}}}",
                r"\toprule",
                body,
                r"\bottomrule",
                *notes,
                r"\end{tabular}",
            ]
        )

    def to_markdown(self) -> str:
        """A pipe table."""

        def row(cells: Sequence[str]) -> str:
            return f"| {' | '.join(cells)} |"

        grid = (
            [row(list(map(_markdown, self.header))), row([":--", *["--:"] * (len(self.header) - 1)])]
            if self.header
            else []
        )
        for section in self.sections:
            grid += [row([f"*{_markdown(section.heading)}*", *[""] * (len(self.header) - 1)])] * bool(section.heading)
            grid += [row(list(map(_markdown, cells))) for cells in section.rows]
        facts, closing = ([f"- {_markdown(f'{a}: {b}')}" for a, b in pairs] for pairs in (self.facts, self.closing))
        blocks = [
            [f"**{_markdown(self.title)}**"] * bool(self.title),
            facts,
            grid,
            closing,
            *([_markdown(note)] for note in self.notes),
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block)
