"""Results from a saved file."""

from __future__ import annotations

import os
from typing import Any

from .._record.files import read_record
from .._record.records import CategoryRecord, CurveRecord, ShiftRecord, SlopeRecord
from .category.results import CategoryResults
from .results import DoseResponseResults
from .shift import ShiftResults
from .slope.results import SlopeResults

_CLASSES: dict[type, Any] = {
    CurveRecord: DoseResponseResults,
    ShiftRecord: ShiftResults,
    SlopeRecord: SlopeResults,
    CategoryRecord: CategoryResults,
}


def load(path: str | os.PathLike[str]) -> Any:
    """Read the results that ``save`` wrote.

    Every table, test and plot works as before. ``glm`` and ``treatment_results.pgps`` need the
    rows, which the file does not hold.

    Parameters
    ----------
    path : str or path
        A file from this release or any earlier one.

    Returns
    -------
    DoseResponseResults, ShiftResults, SlopeResults or CategoryResults

    Examples
    --------
    >>> import os, tempfile, drdose
    >>> data = drdose.datasets.simulate_paper(1000, seed=1).data
    >>> results = drdose.DoseResponse("y ~ d", "d ~ x1 + x2", data).fit(n_boot=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     results.save(os.path.join(folder, "fit.json"))
    ...     loaded = drdose.load(os.path.join(folder, "fit.json"))
    >>> loaded.curve().equals(results.curve())
    True
    """
    record = read_record(path)
    return _CLASSES[type(record)](record)
