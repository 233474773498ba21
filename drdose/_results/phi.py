"""The strata's corrections φ, and the Wald test that they are all zero."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._errors import InferenceWarning, warn
from .._inference.intervals import DerivedEstimate, ReferenceDistribution, columns
from .._inference.wald import WaldTest, wald
from .._options import one_of
from .._outcome.methods.base import Phi
from .._record.schema import Record
from .curve import in_dose_order


def phi_table(
    record: Record, phi: Phi, alpha: float, reference: ReferenceDistribution
) -> pd.DataFrame:
    std_err = np.sqrt(next(iter(phi.cov.values())).diagonal())
    limits = DerivedEstimate(phi.value, std_err, None).interval(alpha, "normal", reference)
    unslid = record.strata.slide == 0
    edges = {"left": record.strata.left[unslid], "right": record.strata.right[unslid]}
    table = pd.DataFrame({**edges, **columns(phi.value, std_err, limits)})
    return in_dose_order(table, record.strata)


def phi_test(
    record: Record, phi: Phi, cov_type: str | None, reference: ReferenceDistribution
) -> WaldTest:
    default = next(iter(phi.cov))
    name = default if cov_type in (None, "robust") else one_of("cov_type", cov_type, phi.cov)
    ignored = [option for option in ("weights", "cluster") if option in record.spec.labels]
    if name != default and ignored:
        warn(
            InferenceWarning,
            f"The nonrobust Wald test is not valid with {' or '.join(ignored)}, and tends to "
            "reject too often. Leave cov_type out.",
        )
    std_err = np.sqrt(phi.cov[name].diagonal())
    used = std_err > 0
    correlation = phi.cov[name][np.ix_(used, used)] / np.outer(std_err[used], std_err[used])
    null = "phi = 0 in every stratum: the outcome model alone is adequate"
    cov_df = reference.df if name == default else None
    return wald(phi.value[used] / std_err[used], correlation, null, name, cov_df)
