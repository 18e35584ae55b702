"""Tables as LaTeX that needs no package."""

import re
import unicodedata
from collections.abc import Sequence
from math import floor, log10

from aiida_dfpt_krylov.reports.columns import Column, Row, Table, by_task, chosen_table, column_for, task_tables
from aiida_dfpt_krylov.reports.declarations import own_quantities
from aiida_dfpt_krylov.reports.exports import MARK
from aiida_dfpt_krylov.reports.runs import Run

_SYMBOLS = {
    **{letter: f"\\{letter}" for letter in "#$%&_{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", '"': r"\texttt{\char34}", "`": r"\`{}", "[": "{[}", "*": "{*}"},
    **{
        "±": r"$\pm$",
        "∞": r"$_\infty$",
        "×": r"$\times$",
        "‖": r"$\|$",
        "°": r"$^\circ$",
        "√": r"$\surd$",
        "Å": r"\AA{}",
    },
    **{"ε": r"$\varepsilon$", "µ": r"$\mu$", "ß": r"\ss{}", "ø": r"\o{}", "−": "$-$", "–": "--", "—": "---"},
}
_GREEK = {
    *("alpha", "beta", "gamma", "delta", "zeta", "eta", "theta", "kappa", "lambda", "mu", "nu", "xi", "pi", "rho"),
    *("sigma", "tau", "phi", "chi", "psi", "omega", "Gamma", "Delta", "Theta", "Lambda", "Pi", "Sigma", "Phi", "Omega"),
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030c\u0327", "`'^~\"vc", strict=True))
# After \begin{document}, LaTeX lets \@nodocument be \relax.
_AS_A_DOCUMENT = r"""% It compiles by itself, and can be \input into a paper.
\expandafter\ifx\csname @nodocument\endcsname\relax \def\endofreport{}
\else \documentclass{article}\begin{document}\def\endofreport{\end{document}}\fi
"""


def escaped(text: str) -> str:
    """Any text, so that LaTeX prints it and runs none of it. A letter that it has no glyph for becomes its code."""
    return "".join(map(_letter, text))


def _letter(letter: str) -> str:
    if letter in _SYMBOLS or " " <= letter <= "~":
        return _SYMBOLS.get(letter, letter)
    kind, _, code = unicodedata.decomposition(letter).partition(" ")
    if kind in ("<super>", "<sub>") and (plain := chr(int(code[:4], 16)).replace("−", "-")) in "0123456789+-()":
        return f"${'^' if kind == '<super>' else '_'}{{{plain}}}$"
    *words, name = unicodedata.name(letter, "none").replace("LAMDA", "LAMBDA").split()
    if words[:1] == ["GREEK"] and (name := name.title() if letter.isupper() else name.lower()) in _GREEK:
        return f"$\\{name}$"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(letter):04X}]" if letter.isprintable() else " "


def as_latex(runs: Sequence[Run], keys: Sequence[str] = ()) -> str:
    """With `keys`, one table. Otherwise one for each task, with its own results."""
    tables = [chosen_table(runs, keys)] if keys else [_own_results(*pair) for pair in by_task(runs).items()]
    return as_document("\n".join(map(_tabular, tables)) or "No runs.\n")


def as_document(body: str) -> str:
    return f"% {MARK}\n{_AS_A_DOCUMENT}{body}\\endofreport\n"


def _own_results(task: str, runs: list[Run]) -> Table:
    table, own = task_tables(runs)[task], {quantity.key for quantity in own_quantities(task)}
    first = ["label", "formula", "space_group", *["status"] * any(not run.converged for run in runs)]
    columns = [column for column in table.columns if column.key in own and column.key not in first]
    return Table([*map(column_for, first), *columns], table.rows)


def _tabular(table: Table) -> str:
    def line(cells: Sequence[str]) -> str:
        return " & ".join(cells) + r" \\"

    alignment = "".join("r" if column.spec else "l" for column in table.columns)
    rows = [line([_cell(column, run, row) for column in table.columns]) for run, row in table.rows]
    head = line([escaped(column.title) for column in table.columns])
    return "\n".join(
        [f"\\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline", *rows, r"\hline", "\\end{tabular}\n"]
    )


def _cell(column: Column, run: Run, row: Row) -> str:
    """A run that did not converge has no numbers to publish."""
    text = column.text(row) if run.converged or not (column.quantity and column.spec) else ""
    if found := re.fullmatch(r"(\S+) ± (\S+)", text if column.quantity else ""):  # as many digits as the error has
        decimals = max(0, 1 - floor(log10(float(found[2]) or 1e-3)))
        text = f"{row[column.key]:z.{decimals}f} ± {float(found[2]):.{decimals}f}"
    if column.key == "formula":
        return re.sub(r"(\d+)", r"$_{\1}$", escaped(text))
    if column.key == "space_group" and re.fullmatch(r"[\w/-]+", text, re.ASCII):
        return "$" + re.sub(r"-(\d)", r"\\bar{\1}", text) + "$"
    return re.sub(r"^-(?=\d)", "$-$", escaped(text)) if column.spec else escaped(text)
