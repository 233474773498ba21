"""The NHEFS smokers of Hernán and Robins."""

from __future__ import annotations

from importlib import resources

import pandas as pd


def load_nhefs() -> pd.DataFrame:
    """The 1,566 smokers with complete data in the NHANES I Epidemiologic Follow-up Study.

    The data were collected by the US National Center for Health Statistics (NCHS), and this
    subset was prepared by Hernán and Robins for *Causal Inference: What If*. The copy comes from
    the ``causaldata`` package, version 0.1.5. NCHS data are for statistical use only: make no
    attempt to identify a participant.

    Returns
    -------
    pandas.DataFrame
        ==================  ==============================================================
        wt82_71             weight change from 1971 to 1982, in kg
        smkintensity82_71   change in cigarettes a day from 1971 to 1982
        death               1 if the participant had died by 1992
        qsmk                1 if the participant quit smoking between 1971 and 1982
        sex                 0 male, 1 female
        race                0 white, 1 black or other
        age                 in years, in 1971
        education           1 (8th grade or less) to 5 (college or more)
        smokeintensity      cigarettes a day in 1971
        smokeyrs            years of smoking
        exercise            in recreation: 0 much, 1 moderate, 2 little or none
        active              on a usual day: 0 very, 1 moderately, 2 inactive
        wt71                weight in 1971, in kg
        ==================  ==============================================================

    Examples
    --------
    >>> import drdose
    >>> len(drdose.datasets.load_nhefs().query("smokeintensity <= 25"))
    1162
    """
    with resources.files(__package__).joinpath("nhefs.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)
