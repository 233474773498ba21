"""The strata's corrections φ, and the Wald test that they are all zero."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import InferenceWarning, warn
from .._inference.intervals import DerivedEstimate, JointEstimate, ReferenceDistribution, columns
from .._inference.wald import WaldTest, too_few_clusters, wald
from .._options import one_of
from .._outcome.links import Link
from .._outcome.methods.base import Phi
from .._record.records import CurveRecord, ShiftRecord, Specification
from .._wording import with_less_overlap
from .contrast import compared
from .curve import in_dose_order


def phi_table(
    record: CurveRecord, phi: Phi, alpha: float, reference: ReferenceDistribution
) -> pd.DataFrame:
    each = _each(phi)
    std_err, limits = each.std_err, each.interval(alpha, "normal", reference)
    first = record.strata.slide == 0
    edges = {"left": record.strata.left[first], "right": record.strata.right[first]}
    table = pd.DataFrame({**edges, **columns(phi.value, std_err, limits)})
    return in_dose_order(table, record.strata)


def shift_phi_table(record: ShiftRecord, phi: Phi, alpha: float) -> pd.DataFrame:
    each = _each(phi)
    table = compared(each, np.zeros(1), Link("identity"), alpha, "normal", record.spec.reference)
    return pd.DataFrame({"shift": record.sizes, **table})


def _each(phi: Phi) -> DerivedEstimate:
    """With the default covariance."""
    return JointEstimate(phi.value, next(iter(phi.cov.values())), None, phi.between).each()


def phi_test(record: CurveRecord, phi: Phi, cov_type: str | None, quiet: bool = False) -> WaldTest:
    name, cov_df = covariance_named(record.spec, phi, cov_type)
    std_err = np.sqrt(phi.cov[name].diagonal())
    unsupported = record.unsupported[: len(std_err)]
    used = (std_err > 0) & ~unsupported
    block, scale = np.ix_(used, used), np.outer(std_err[used], std_err[used])
    pooled = (
        None if phi.between is None else (phi.between[block] / scale, record.spec.n_imputations)
    )
    null = "phi = 0 in every stratum: the outcome model alone is adequate"
    if unsupported.any():
        null = null.replace("stratum", "stratum that the data support")
    z, correlation = phi.value[used] / std_err[used], phi.cov[name][block] / scale
    test = wald(z, correlation, null, name, cov_df, pooled=pooled)
    if not test.df and np.isnan(std_err).all():
        reason = "the outcome is predicted perfectly in every stratum. Use fewer strata."
        return declined(test, reason, quiet)
    test = among_supported(test, record.spec, quiet) if unsupported.any() else test
    return explained(test, quiet)


def covariance_named(spec: Specification, phi: Phi, cov_type: str | None) -> tuple[str, int | None]:
    """The key of ``phi.cov`` that the option asks for, and its degrees of freedom."""
    default = next(iter(phi.cov))
    name = (
        default
        if cov_type is None or str(cov_type) == "robust"
        else one_of("cov_type", cov_type, phi.cov)
    )
    ignored: list[str] = [option for option in ("weights", "cluster") if option in spec.labels]
    ignored = ["survey"] if spec.survey else ignored
    if name != default and ignored:
        warn(
            InferenceWarning,
            f"The nonrobust Wald test is not valid with {' or '.join(ignored)}, and tends to "
            "reject too often. Leave cov_type out.",
        )
    known = [df for df in (spec.reference.df, phi.df) if df is not None and name == default]
    return name, min(known, default=None)


def among_supported(
    test: WaldTest, spec: Specification, quiet: bool = False, advice: str = ""
) -> WaldTest:
    """A test from which some strata were left out. If too few remain it declines, with NaN."""
    advice = advice or f"Ask instead {with_less_overlap(spec.hazard is not None)}."
    return test if test.df else declined(test, f"the data support too few strata. {advice}", quiet)


def in_design(test: WaldTest, spec: Specification) -> WaldTest:
    """A survey's covariance is no sandwich, if it comes from replicate weights."""
    by_design = spec.survey is not None and test.cov_type == "sandwich"
    return replace(test, cov_type="survey") if by_design else test


def explained(test: WaldTest, quiet: bool = False) -> WaldTest:
    """Says why, if the test has more restrictions than its covariance can tell apart."""
    return test if test.df_denom != 0 else declined(test, too_few_clusters(test), quiet)


def declined(test: WaldTest, reason: str, quiet: bool) -> WaldTest:
    if not quiet:
        warn(InferenceWarning, f"This test cannot be computed, so its p-value is NaN: {reason}")
    return replace(test, statistic=math.nan, pvalue=math.nan)
