"""The works that a methods paragraph can cite."""

from __future__ import annotations

from dataclasses import dataclass

from . import tex
from .describe import listed

_VENUES = {"article": "journal", "incollection": "booktitle", "book": "publisher"}
_OURS = """@manual{drdose,
  author = {{The drdose developers}},
  title = {drdose: doubly robust dose-response curves for a continuous treatment},
  note = {Python package, version %s},
}"""


@dataclass(frozen=True)
class Work:
    """``authors`` are as "Surname, A. B.", between semicolons. ``kind`` is BibTeX's."""

    authors: str
    year: int
    title: str
    venue: str
    volume: str = ""
    pages: str = ""
    kind: str = "article"

    @property
    def citation(self) -> str:
        names = [author.split(",")[0] for author in self.authors.split("; ")]
        return f"{listed(names) if len(names) < 3 else f'{names[0]} et al.'}, {self.year}"

    def text(self) -> str:
        place = ", ".join(filter(None, [f"{self.venue} {self.volume}".strip(), self.pages]))
        start = "In " * (self.kind == "incollection")
        return f"{listed(self.authors.split('; '))} ({self.year}). {self.title}. {start}{place}."

    def bibtex(self, key: str) -> str:
        fields = {"author": self.authors.replace("; ", " and "), "title": self.title}
        fields |= {_VENUES.get(self.kind, "howpublished"): self.venue, "year": str(self.year)}
        fields = {name: tex.escape(text) for name, text in fields.items()}
        fields |= {"volume": self.volume, "pages": self.pages.replace("-", "--")}
        lines = "".join(f"  {name} = {{{text}}},\n" for name, text in fields.items() if text)
        return f"@{self.kind}{{{key},\n{lines}}}"


WORKS = {
    "graham2015": Work(
        "Graham, D. J.; McCoy, E. J.; Stephens, D. A.",
        2015,
        "Doubly robust dose-response estimation for continuous treatments via generalized"
        " propensity score augmented outcome regression",
        "arXiv preprint",
        kind="misc",
    ),
    "bang2005": Work(
        "Bang, H.; Robins, J. M.",
        2005,
        "Doubly robust estimation in missing data and causal inference models",
        "Biometrics",
        "61",
        "962-973",
    ),
    "barnard1999": Work(
        "Barnard, J.; Rubin, D. B.",
        1999,
        "Small-sample degrees of freedom with multiple imputation",
        "Biometrika",
        "86",
        "948-955",
    ),
    "binder1983": Work(
        "Binder, D. A.",
        1983,
        "On the variances of asymptotically normal estimators from complex surveys",
        "International Statistical Review",
        "51",
        "279-292",
    ),
    "cameron2011": Work(
        "Cameron, A. C.; Gelbach, J. B.; Miller, D. L.",
        2011,
        "Robust inference with multiway clustering",
        "Journal of Business & Economic Statistics",
        "29",
        "238-249",
    ),
    "cox1972": Work(
        "Cox, D. R.",
        1972,
        "Regression models and life-tables",
        "Journal of the Royal Statistical Society, Series B",
        "34",
        "187-220",
    ),
    "diaz2012": Work(
        "Díaz Muñoz, I.; van der Laan, M.",
        2012,
        "Population intervention causal effects based on stochastic interventions",
        "Biometrics",
        "68",
        "541-549",
    ),
    "flores2013": Work(
        "Flores, C. A.; Mitnik, O. A.",
        2013,
        "Comparing treatments across labor markets: an assessment of nonexperimental "
        "multiple-treatment strategies",
        "Review of Economics and Statistics",
        "95",
        "1691-1707",
    ),
    "hirano2004": Work(
        "Hirano, K.; Imbens, G. W.",
        2004,
        "The propensity score with continuous treatments",
        "Applied Bayesian Modeling and Causal Inference from Incomplete-Data Perspectives",
        "",
        "73-84",
        kind="incollection",
    ),
    "imai2004": Work(
        "Imai, K.; van Dyk, D. A.",
        2004,
        "Causal inference with general treatment regimes: generalizing the propensity score",
        "Journal of the American Statistical Association",
        "99",
        "854-866",
    ),
    "mallows1973": Work(
        "Mallows, C. L.", 1973, "Some comments on Cp", "Technometrics", "15", "661-675"
    ),
    "nychka1988": Work(
        "Nychka, D.",
        1988,
        "Bayesian confidence intervals for smoothing splines",
        "Journal of the American Statistical Association",
        "83",
        "1134-1143",
    ),
    "rao1988": Work(
        "Rao, J. N. K.; Wu, C. F. J.",
        1988,
        "Resampling inference with complex survey data",
        "Journal of the American Statistical Association",
        "83",
        "231-241",
    ),
    "robins1992": Work(
        "Robins, J. M.; Mark, S. D.; Newey, W. K.",
        1992,
        "Estimating exposure effects by modelling the expectation of exposure conditional on"
        " confounders",
        "Biometrics",
        "48",
        "479-495",
    ),
    "rubin2007": Work(
        "Rubin, D.; van der Laan, M. J.",
        2007,
        "A doubly robust censoring unbiased transformation",
        "International Journal of Biostatistics",
        "3",
        "Article 4",
    ),
    "rubin1987": Work(
        "Rubin, D. B.", 1987, "Multiple Imputation for Nonresponse in Surveys", "Wiley", kind="book"
    ),
    "silverman1986": Work(
        "Silverman, B. W.",
        1986,
        "Density Estimation for Statistics and Data Analysis",
        "Chapman & Hall",
        kind="book",
    ),
    "vanderlaan2007": Work(
        "van der Laan, M. J.; Polley, E. C.; Hubbard, A. E.",
        2007,
        "Super learner",
        "Statistical Applications in Genetics and Molecular Biology",
        "6",
        "Article 25",
    ),
    "wood2011": Work(
        "Wood, S. N.",
        2011,
        "Fast stable restricted maximum likelihood and marginal likelihood estimation of "
        "semiparametric generalized linear models",
        "Journal of the Royal Statistical Society, Series B",
        "73",
        "3-36",
    ),
    "zhang2016": Work(
        "Zhang, Z.; Zhou, J.; Cao, W.; Zhang, J.",
        2016,
        "Causal inference with a quantitative exposure",
        "Statistical Methods in Medical Research",
        "25",
        "315-335",
    ),
}


class Citations:
    """Call it with a work's key for its citation, and it remembers the work."""

    def __init__(self) -> None:
        self._keys: set[str] = set()

    def __call__(self, *keys: str) -> str:
        self._keys.update(keys)
        return f"({'; '.join(WORKS[key].citation for key in keys)})"

    def listing(self, style: str, release: str) -> str:
        keys = [
            key
            for key in sorted(WORKS, key=lambda key: WORKS[key].authors.lower())
            if key in self._keys
        ]
        if style == "bibtex":
            return "\n\n".join([*(WORKS[key].bibtex(key) for key in keys), _OURS % release])
        return "\n".join(["References", *(WORKS[key].text() for key in keys)])
