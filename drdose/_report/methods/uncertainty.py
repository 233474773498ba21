"""How uncertainty was measured, and the warnings that qualify the result."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator

from ..._record.records import AnyRecord, SlopeRecord
from .. import describe
from ..columns import level
from ..works import Citations
from .question import named

_SENTENCE_END = r"(?<=[^ .]\.) (?=[A-Z])"


def sentences(record: AnyRecord, alpha: float, ci: str, cite: Citations) -> Iterator[str]:
    spec = record.spec
    yield f"Standard errors came from {_source(record, cite)}."
    if (survey := spec.survey) is not None:
        if survey.lonely:
            yield (
                "The design's strata included "
                f"{survey.lonely.replace('by', 'treated by the rule')}."
            )
        if "subset" in spec.labels:
            yield "Observations outside the subpopulation stayed in the design."
    if spec.n_imputations > 1:
        yield (
            f"Each of {spec.n_imputations} imputed data sets was analysed, and the results were "
            f"pooled by Rubin's rules {cite('rubin1987')}, with adjusted degrees of freedom "
            f"{cite('barnard1999')}."
        )
    intervals = describe.intervals(record, alpha, ci).removeprefix(f"{level(alpha)} ")
    intervals = re.sub(
        r"^t\((.*?)\) intervals", r"based on a t distribution with \1 degrees of freedom", intervals
    ).replace("normal intervals", "based on the normal distribution")
    intervals = intervals.replace(", formed on", "; those of the curve were formed on")
    yield f"The {level(alpha)} confidence intervals are {intervals}."
    if ci != "percentile" and not (isinstance(record, SlopeRecord) and record.scale != "ratio"):
        yield "Those of a ratio were formed on the log scale."
    fixed = ["the learned scores"] * bool(record.learning)
    if record.choices or {"degree", "smoothness"} & set(spec.chosen):
        fixed.append("the choices made from the data")
    if fixed:
        yield f"All intervals take {' and '.join(fixed)} as given."


def _source(record: AnyRecord, cite: Citations) -> str:
    spec, survey = record.spec, record.spec.survey
    seed = f", seed {record.seed}" * (record.seed is not None)
    failed = f", of which {record.n_failed:,} failed" * bool(record.n_failed)
    each = " for each imputation" * (spec.n_imputations > 1)
    runs = f"{record.n_boot:,} replicates{each}{failed}{seed}"
    if survey is not None and survey.replicates:
        return (
            f"the survey's {survey.n_replicates:,} replicate weights ({survey.replicates}), with "
            "the models refitted for each"
        )
    if survey is not None:
        units = "primary sampling units" if "psu" in survey.names else "sampled units"
        design = f"the survey's {survey.n_psus:,} {units}"
        design += f" in {survey.n_strata:,} design strata" * ("strata" in survey.names)
        if "fpc" in survey.names:
            design += ", with a finite population correction"
            if record.spec.release != "0.3.0":
                design += " of only the variance that a census would remove"
        if record.n_boot:
            return (
                f"a rescaled bootstrap {cite('rao1988')} of {design}, which refitted the models "
                f"({runs})"
            )
        return f"Taylor linearisation {cite('binder1983')} over {design}"
    by = named(spec, "cluster")
    if spec.two_way:
        kind = f"a bootstrap ({runs}) and " * bool(record.n_boot)
        return f"{kind}a sandwich estimator, with two-way clustering{by} {cite('cameron2011')}"
    clusters = f"the {spec.n_clusters:,} clusters{by}" if spec.n_clusters else ""
    if record.n_boot:
        return (
            f"a bootstrap of {clusters or 'the observations'}, which refitted the models ({runs})"
        )
    allowing = ""
    if record.treatment is not None or isinstance(record, SlopeRecord):
        known = spec.has_custom_treatment
        allowing = (
            f" that {'takes as known' if known else 'allows for'} the estimated treatment model"
        )
    return f"a sandwich estimator{allowing}{f', over {clusters}' if clusters else ''}"


def warnings(record: AnyRecord) -> Iterator[str]:
    """Each one's first sentence, which says what was found. The rest is advice."""
    found, groups = [], record.groups
    fits = [("", each) for each in (record, *record.earlier)]
    if groups is not None:
        name, labels = record.spec.shown(groups.name), map(json.loads, groups.labels)
        fits += zip((f"For {name} = {label}: " for label in labels), groups.records, strict=True)
    for whose, fit in fits:
        # A note that only points to a group's warnings gives way to those.
        texts = [note.text for note in fit.notes if note.kind and "].notes." not in note.text]
        found += [f'{whose}"{re.split(_SENTENCE_END, text)[0]}"' for text in texts]
    if found := list(dict.fromkeys(found)):
        yield (
            "The fit's checks raised "
            f"{'a warning' if len(found) == 1 else f'{len(found)} warnings'}."
        )
        yield from found
