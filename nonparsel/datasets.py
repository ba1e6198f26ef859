"""Public data sets, each loaded as a fresh DataFrame."""

from pathlib import Path

import pandas as pd

__all__ = [
    "load_boston",
    "load_diabetes",
    "load_ozone",
    "load_pbc",
    "load_pima",
    "load_sleep",
    "load_tecator",
]


def _load(name: str) -> pd.DataFrame:
    package = Path(__file__).parent
    # A wheel has the files inside the package, and a checkout has them beside it.
    bundled = package / "_data"
    folder = bundled if bundled.is_dir() else package.parent / "datasets"
    return pd.read_csv(folder / f"{name}.csv")


def load_ozone() -> pd.DataFrame:
    """Ozone and weather in the Los Angeles basin, on 330 days of 1976.

    ========================= =====================================================
    ``ozone``                 daily maximum of the hourly mean at Upland
    ``pressure_height``       height of the 500 millibar level at Vandenberg, m
    ``wind``                  wind speed at Los Angeles airport, mph
    ``humidity``              humidity there, percent
    ``temperature``           temperature at Sandburg, degrees Fahrenheit
    ``inversion_height``      height of the inversion's base, feet
    ``pressure_gradient``     from the airport to Daggett, mm of mercury
    ``inversion_temperature`` temperature at the inversion's base; unit unknown
    ``visibility``            miles
    ``day``                   day of the year
    ========================= =====================================================

    Notes
    -----
    From Breiman and Friedman (1985), as in the R package gss (GPL 2 or later), with
    the columns renamed. gss gives ozone in ppm and temperature in Celsius, but the
    values (1 to 38, and 25 to 93) fit parts per hundred million and Fahrenheit. Lin
    and Zhang (2006) use the eight weather columns and not ``day``.

    Examples
    --------
    >>> load_ozone().shape
    (330, 10)
    """
    return _load("ozone")


def load_boston() -> pd.DataFrame:
    """House prices in 506 census tracts around Boston, 1970, with coordinates.

    =================== ===========================================================
    ``town``, ``tract`` names of the town and the tract
    ``lon``, ``lat``    degrees
    ``medv``            median value of owner-occupied homes, $1,000, capped at 50
    ``cmedv``           the same, with eight errors corrected
    ``crim``            crimes per head
    ``zn``              residential land zoned for lots over 25,000 sq ft, percent
    ``indus``           land in non-retail business, percent
    ``chas``            1 if the tract borders the Charles River
    ``nox``             nitrogen oxides, parts per 10 million
    ``rm``              mean number of rooms
    ``age``             owner-occupied homes built before 1940, percent
    ``dis``             weighted distance to five centres of employment
    ``rad``             index of access to radial highways
    ``tax``             property tax per $10,000
    ``ptratio``         pupils per teacher
    ``b``               see the notes
    ``lstat``           population classed as of lower status, percent
    =================== ===========================================================

    Notes
    -----
    From Harrison and Rubinfeld (1978), corrected by Gilley and Pace (1996), as in
    the R package spData (CC0).

    ``b`` is built from a tract's racial make-up, on the contested assumption that
    segregation raises prices. It is here only so that published results can be
    replicated; leave it out of any other analysis.

    Examples
    --------
    >>> load_boston().shape
    (506, 19)
    """
    return _load("boston")


def load_diabetes() -> pd.DataFrame:
    """Ten baseline measurements of 442 patients, and their disease a year later.

    ================ ==============================================================
    ``age``          years
    ``sex``          coded 1 and 2
    ``bmi``          body mass index, kg per square metre
    ``bp``           mean blood pressure
    ``s1`` to ``s6`` blood serum: total cholesterol, LDL, HDL, total over HDL,
                     (probably) log triglycerides, and glucose
    ``progression``  a score of how far the disease advanced in one year
    ================ ==============================================================

    Notes
    -----
    From Efron, Hastie, Johnstone and Tibshirani (2004), unscaled, as in scikit-learn
    (BSD 3-Clause). The source gives no units for pressure, serum or the score.

    Examples
    --------
    >>> load_diabetes().shape
    (442, 11)
    """
    return _load("diabetes")


def load_tecator() -> pd.DataFrame:
    """Near-infrared spectra of 215 samples of meat, with their contents.

    =============================== ===============================================
    ``x_001`` to ``x_100``          absorbance (-log10 of transmittance) in 100
                                    channels from 850 to 1,050 nm
    ``water``, ``fat``, ``protein`` percent, by analytic chemistry
    =============================== ===============================================

    Notes
    -----
    Recorded on a Tecator Infratec Food and Feed Analyzer; from StatLib, as in the R
    package modeldata. The data is in the public domain, and may be passed on only
    with its permission note, ``tecator-permission.txt``, which lies beside the data
    file. It asks that a publication name the instrument and the company, Tecator.

    Examples
    --------
    >>> load_tecator().shape
    (215, 103)
    """
    return _load("tecator")


def load_pima() -> pd.DataFrame:
    """Diabetes tests of 768 women of Pima heritage, aged 21 or more.

    ============ ==================================================================
    ``pregnant`` number of pregnancies
    ``glucose``  plasma glucose two hours into a tolerance test
    ``pressure`` diastolic blood pressure, mm of mercury
    ``triceps``  skin fold at the triceps, mm
    ``insulin``  serum insulin at two hours, micro-units per ml
    ``mass``     body mass index, kg per square metre
    ``pedigree`` a score of diabetes in the family
    ``age``      years
    ``diabetes`` ``"neg"`` or ``"pos"``
    ============ ==================================================================

    Notes
    -----
    From the US National Institute of Diabetes and Digestive and Kidney Diseases, by
    way of the UCI repository, as in the R package mlbench (GPL 2). A zero in
    ``glucose``, ``pressure``, ``triceps``, ``insulin`` or ``mass`` stands for a
    missing value. The zeros are left as they are published.

    Examples
    --------
    >>> load_pima().shape
    (768, 9)
    """
    return _load("pima")


def load_sleep() -> pd.DataFrame:
    """Reaction times of 18 people on ten days, while they were kept short of sleep.

    ============ ==================================================================
    ``subject``  the person's number
    ``days``     day of the study, from 0 to 9
    ``reaction`` mean reaction time in that day's tests, ms
    ============ ==================================================================

    Notes
    -----
    From Belenky and others (2003), as ``sleepstudy`` in the R package lme4 (GPL 2 or
    later), with the names in lower case.

    Examples
    --------
    >>> load_sleep().shape
    (180, 3)
    """
    return _load("sleep")


def load_pbc() -> pd.DataFrame:
    """Survival of 418 patients with primary biliary cholangitis, a liver disease.

    ============= =================================================================
    ``days``      from registration to the outcome
    ``outcome``   "died", "transplant", or "alive" when last seen
    ``arm``       "drug" (D-penicillamine) or "placebo"; missing outside the trial
    ``age``       years
    ``sex``       "f" or "m"
    ``edema``     0 for none, 1 if it resists treatment, and 0.5 otherwise
    ``bilirubin`` in serum, mg/dl
    ``albumin``   in serum, g/dl
    ``protime``   time for the blood to clot
    ``platelets`` their count
    ``stage``     of the disease, 1 to 4
    ============= =================================================================

    Notes
    -----
    From a trial at the Mayo Clinic, 1974 to 1984. These are some of the columns of
    ``pbc`` in the R package survival (LGPL 2 or later), renamed, with ages rounded.

    Examples
    --------
    >>> load_pbc().shape
    (418, 11)
    """
    return _load("pbc")
