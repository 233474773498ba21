"""One table, in every format."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence

import pandas as pd

from .._errors import DoseResponseError
from .._options import between, known_options, one_of, whole
from . import columns, to_csv, to_html, to_latex, to_markdown, to_text
from .grid import Cell, Grid, literal


def checked_digits(digits: object) -> int:
    if (count := whole("digits", digits, 1)) > 15:
        raise DoseResponseError(f"digits={digits!r} is more than a float holds. Pass 1 to 15.")
    return count


def checked_label(label: str | None) -> str | None:
    if label is not None and not (isinstance(label, str) and re.fullmatch(r"[\w:./+-]+", label)):
        raise DoseResponseError(
            f"label={label!r} is not valid. Use letters, digits and : . / + - _, as in 'tab:apo'."
        )
    return label


class Table:
    """A DataFrame, formatted for a console, a notebook or a paper.

    The columns of drdose's own tables get readable headers. Estimates share their decimals with
    their standard errors and intervals, and ``left`` and ``right`` are shown as one stratum.

    Parameters
    ----------
    frame : DataFrame or Series
        Such as ``res.contrast(...)``, ``res.curve(...)`` or ``res.balance()``. Its index is shown
        unless it only numbers the rows.
    title : str, optional
        Shown above the table, and the default caption.
    notes : str or list of str, optional
        Shown below the table.
    headers : dict, optional
        Headers to use in place of the default ones, by column name.
    alpha : float, optional
        The intervals' ``alpha``, to name their level in the headers. It changes no number.
        By default ``frame.attrs["alpha"]``, if there is one.
    digits : int, default 4
        Significant digits of the largest estimate. More are shown where a standard error would
        have fewer than two, or where doses could not be told apart.

    Examples
    --------
    >>> import pandas as pd
    >>> import drdose
    >>> frame = pd.DataFrame({"dose": [5, 10], "estimate": [1.23456, 12.3], "std_err": [0.2, 0.31]})
    >>> table = drdose.Table(frame, title="Weight change")
    >>> print(table)
    Weight change
    --------------------------
    Dose  Estimate  Std. error
    --------------------------
       5      1.23        0.20
      10     12.30        0.31
    --------------------------
    >>> latex = table.as_latex(caption="Weight change, kg", label="tab:weight")
    """

    _one_cell = False

    @known_options
    def __init__(
        self,
        frame: pd.DataFrame | pd.Series,
        *,
        title: str | Cell = "",
        notes: str | Sequence[str | Cell] = (),
        headers: Mapping[str, str | Cell] | None = None,
        alpha: float | None = None,
        digits: int = 4,
    ) -> None:
        self._frame = _flat(frame)
        self._title = literal(title or "")
        self._notes = [literal(note) for note in ([notes] if isinstance(notes, str) else notes)]
        if "dose" in self._frame and "dose_label" in frame.attrs:
            headers = {"dose": frame.attrs["dose_label"], **(headers or {})}
        self._headers = {
            one_of("headers", str(name), self._frame.columns): literal(header)
            for name, header in (headers or {}).items()
        }
        alpha = frame.attrs.get("alpha") if alpha is None else alpha
        self._alpha = None if alpha is None else between("alpha", alpha, 0, 1)
        self._digits = checked_digits(digits)

    @property
    def title(self) -> str:
        """The table's title."""
        return self._title.plain

    def to_frame(self) -> pd.DataFrame:
        """The table's values, unrounded.

        Returns
        -------
        DataFrame
            A copy.
        """
        return self._frame.copy()

    @known_options
    def one_cell(self, digits: int = 3) -> Table:
        """This table with each estimate and its interval in one cell, as "1.22 (0.96, 1.54)".

        The standard errors are left out. Every format has those cells, CSV too.

        Parameters
        ----------
        digits : int, default 3
            Significant digits of the largest estimate. A ratio gets one decimal fewer than this.
            More are shown where an interval would look like a point.

        Returns
        -------
        Table
            A copy.

        Examples
        --------
        >>> import pandas as pd
        >>> import drdose
        >>> row = {"dose": [30], "estimate": [1.2183], "ci_lower": [0.9611], "ci_upper": [1.5442]}
        >>> print(drdose.Table(pd.DataFrame(row), alpha=0.05).one_cell())
        -----------------------
        Dose  Estimate (95% CI)
        -----------------------
          30  1.22 (0.96, 1.54)
        -----------------------
        """
        frame = self._frame
        if not all(n in frame and frame[n].dtype.kind in "iuf" for n in columns.WITH_LIMITS):
            raise DoseResponseError(
                f"one_cell() needs the numerical columns {columns.WITH_LIMITS}, and this table has "
                f"{list(frame)}."
            )
        return self._with(_one_cell=True, _digits=checked_digits(digits))

    @known_options
    def as_text(self, *, digits: int | None = None, caption: str | None = None) -> str:
        """Fixed-width text, at most 100 columns wide.

        Parameters
        ----------
        digits : int, optional
            Significant digits, in place of those that the table was made with.
        caption : str, optional
            Replaces the title.

        Returns
        -------
        str
        """
        return to_text.render([self._grid(digits).titled(caption)])

    @known_options
    def as_latex(
        self, *, digits: int | None = None, caption: str | None = None, label: str | None = None
    ) -> str:
        r"""LaTeX that needs only ``\usepackage{booktabs}``.

        With a ``caption`` or a ``label`` it is a numbered ``table`` float; without, it is set in
        place. A table too wide or too long for the page is continued below. Greek and accented
        letters are typeset, Cyrillic is transliterated, and other scripts show as ``[U+5242]``.

        Parameters
        ----------
        digits : int, optional
            Significant digits, in place of those that the table was made with.
        caption : str, optional
            Replaces the title.
        label : str, optional
            For ``\ref``, such as ``tab:apo``.

        Returns
        -------
        str
        """
        floating = caption is not None or label is not None
        grid = self._grid(digits).titled(caption)
        return to_latex.render_table(grid, checked_label(label), floating=floating)

    @known_options
    def as_html(
        self, *, digits: int | None = None, caption: str | None = None, label: str | None = None
    ) -> str:
        """An HTML fragment.

        Parameters
        ----------
        digits : int, optional
            Significant digits, in place of those that the table was made with.
        caption : str, optional
            Replaces the title.
        label : str, optional
            Its ``id``.

        Returns
        -------
        str
        """
        return to_html.render([self._grid(digits).titled(caption)], label=checked_label(label))

    @known_options
    def as_markdown(
        self, *, digits: int | None = None, caption: str | None = None, label: str | None = None
    ) -> str:
        """A Markdown pipe table.

        Parameters
        ----------
        digits : int, optional
            Significant digits, in place of those that the table was made with.
        caption : str, optional
            Replaces the title.
        label : str, optional
            The name of an anchor at the top.

        Returns
        -------
        str
        """
        return to_markdown.render([self._grid(digits).titled(caption)], label=checked_label(label))

    @known_options
    def as_csv(self, *, digits: int | None = None, caption: str | None = None) -> str:
        """``to_frame()`` as CSV.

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
        top = [] if caption is None else [[caption]]
        return to_csv.render([*top, *self._rows(digits)])

    def __repr__(self) -> str:
        return to_text.printable(self.as_text())

    def _repr_html_(self) -> str:
        return self.as_html()

    def _with(self, **changes: object) -> Table:
        found = copy.copy(self)
        vars(found).update(changes)
        return found

    def _checked(self, digits: int | None) -> int:
        return self._digits if digits is None else checked_digits(digits)

    def _rows(self, digits: int | None) -> list[Sequence[object]]:
        frame = self._frame
        if self._one_cell:
            cells = [cell.plain for cell in columns.with_intervals(frame, self._checked(digits))]
            frame = frame.drop(columns=["std_err", *columns.WITH_LIMITS[1:]], errors="ignore")
            frame = frame.assign(estimate=cells)
        return to_csv.rows(frame, None if digits is None else checked_digits(digits))

    def _grid(self, digits: int | None) -> Grid:
        return self._lay_out(self._checked(digits))

    def _lay_out(self, digits: int) -> Grid:
        built, stub = columns.build(self._frame, self._headers, self._alpha, digits, self._one_cell)
        return Grid(self._title, built, self._notes, stub)


def _flat(given: object) -> pd.DataFrame:
    """A copy whose columns have distinct text names, with any meaningful index among them."""
    if isinstance(given, pd.Series):
        given = given.to_frame("value" if given.name is None else given.name)
    if not isinstance(given, pd.DataFrame):
        raise DoseResponseError(
            f"A Table needs a pandas DataFrame, such as res.apo(), not {type(given).__name__}."
        )
    frame = given.infer_objects()
    frame.columns = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame]
    index = frame.index
    if index.names != [None] or not pd.api.types.is_integer_dtype(index.dtype):
        names = [" " * j if name is None else str(name) for j, name in enumerate(index.names)]
        for j, name in reversed(list(enumerate(names))):
            if name not in frame:
                frame.insert(0, name, index.get_level_values(j))
    if frame.columns.empty or frame.columns.has_duplicates:
        raise DoseResponseError(
            f"A Table needs columns with distinct names; this frame's are {list(frame)}."
        )
    return frame.reset_index(drop=True)
