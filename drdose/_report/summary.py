"""The summary of a fit: its tables together, in every format."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd
from statsmodels.iolib.summary import Summary as StatsmodelsSummary

from .._options import known_options, one_of
from . import to_csv, to_html, to_latex, to_markdown, to_text
from .grid import BLANK, Cell, Column, Grid, literal
from .table import Table, checked_label


class Summary(StatsmodelsSummary):
    """What ``results.summary()`` returns: print it, or export all or part of it.

    ``print`` shows a question mark for any character of a name that standard output cannot encode;
    ``as_text()`` keeps them all.

    Attributes
    ----------
    tables : list of Table
        Those that are printed. Every table is reachable by name, printed or not, as in
        ``summary["apo"]``; ``keys()`` lists those that this fit has.

        - Any fit: "question", "warnings" and "remarks", which are printed; the full
          "specification", all "notes", and "learning"; and "variance", "horizons" and "groups".
        - A curve: "curve", "ratios", "apo", "wald", "polynomial" and "phi".
        - A policy: "means", "effects", "ratios", "totals", "fractions", "group_contrasts", "phi"
          and "overlap".
        - A slope: "effects", "elasticities", "modifiers" and "tests".
        - Categories: "categories", "tests", "means", "effects" and "overlap".

    Examples
    --------
    >>> import drdose
    >>> data = drdose.datasets.simulate_paper(1000, seed=1).data
    >>> res = drdose.DoseResponse("y ~ d + x1", "d ~ x1 + x2", data).fit(n_boot=0)
    >>> summary = res.summary()
    >>> list(summary["curve"].to_frame())
    ['dose', 'estimate', 'std_err', 'ci_lower', 'ci_upper']
    >>> latex = summary["apo"].as_latex(digits=3, caption="Stratum means", label="tab:apo")
    """

    def __init__(
        self, title: str, tables: Mapping[str, Table], unprinted: Mapping[str, Table] | None = None
    ) -> None:
        super().__init__()
        self.title = title
        self.tables: list[Table] = list(tables.values())
        self._named = {**tables, **(unprinted or {})}

    def keys(self) -> list[str]:
        """The names of this summary's tables.

        Returns
        -------
        list of str
        """
        return list(self._named)

    def __iter__(self) -> Iterator[str]:
        return iter(self._named)

    def __getitem__(self, name: str) -> Table:
        return self._named[one_of("table", name, self._named)]

    @known_options
    def as_text(self, *, digits: int | None = None, caption: str | None = None) -> str:
        """Fixed-width text, at most 100 columns wide.

        Parameters
        ----------
        digits : int, optional
            Significant digits, in place of those that the summary was made with.
        caption : str, optional
            Replaces the title.

        Returns
        -------
        str
        """
        return to_text.render(self._grids(digits), self._heading(caption))

    @known_options
    def as_latex(
        self, *, digits: int | None = None, caption: str | None = None, label: str | None = None
    ) -> str:
        r"""LaTeX that needs only ``\usepackage{booktabs}``, set in place and across pages.

        With a ``caption`` or a ``label``, the whole is numbered as one table.

        Parameters
        ----------
        digits : int, optional
            Significant digits, in place of those that the summary was made with.
        caption : str, optional
            Replaces the title.
        label : str, optional
            For ``\ref``, such as ``tab:apo``.

        Returns
        -------
        str
        """
        numbered = caption is not None or label is not None
        return to_latex.render_summary(
            self._grids(digits), self._heading(caption), checked_label(label), numbered=numbered
        )

    @known_options
    def as_html(
        self, *, digits: int | None = None, caption: str | None = None, label: str | None = None
    ) -> str:
        """An HTML fragment.

        Parameters
        ----------
        digits : int, optional
            Significant digits, in place of those that the summary was made with.
        caption : str, optional
            Replaces the title.
        label : str, optional
            Its ``id``.

        Returns
        -------
        str
        """
        return to_html.render(self._grids(digits), self._heading(caption), checked_label(label))

    @known_options
    def as_markdown(
        self, *, digits: int | None = None, caption: str | None = None, label: str | None = None
    ) -> str:
        """Markdown pipe tables.

        Parameters
        ----------
        digits : int, optional
            Significant digits, in place of those that the summary was made with.
        caption : str, optional
            Replaces the title.
        label : str, optional
            The name of an anchor at the top.

        Returns
        -------
        str
        """
        return to_markdown.render(self._grids(digits), self._heading(caption), checked_label(label))

    @known_options
    def as_csv(self, *, digits: int | None = None, caption: str | None = None) -> str:
        """Each table under its title, as CSV.

        Text that a spreadsheet would run as a formula gets a leading apostrophe.

        Parameters
        ----------
        digits : int, optional
            Significant digits; by default, full precision.
        caption : str, optional
            Takes the first line.

        Returns
        -------
        str
        """
        lines: list[Sequence[object]] = [[self._heading(caption).plain]]
        for table in self._all_tables():
            lines += [[], [table.title], *table._rows(digits)]
            lines += [[note.plain] for note in table._notes]
        if self.extra_txt:
            lines += [[], *([line] for line in self.extra_txt.splitlines())]
        return to_csv.render(lines)

    def __str__(self) -> str:
        return to_text.printable(self.as_text())

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> None:
        """None, because notebook front ends typeset mathematics but not tables."""

    def _heading(self, caption: str | None) -> Cell:
        return literal(self.title if caption is None else caption)

    def _all_tables(self) -> list[Table]:
        """With any SimpleTable from the inherited ``add_table_*`` methods converted."""
        return [
            table
            if isinstance(table, Table)
            else Table(pd.DataFrame(table.data[1:], columns=table.data[0]), title=table.title)
            for table in self.tables
        ]

    def _grids(self, digits: int | None) -> list[Grid]:
        grids = [table._grid(digits) for table in self._all_tables()]
        if self.extra_txt:
            lines = [literal(line) for line in self.extra_txt.splitlines()]
            grids.append(Grid(BLANK, [Column(BLANK, lines, "l")]))
        return grids
