"""Stata, SAS and SPSS store a date as a count from an epoch. Its display format gives the unit."""

import re

import numpy as np
import pandas as pd

DAY = 86_400
# The months at whose start Stata's %tC has counted one more leap second.
LEAP_SECONDS = np.array(
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "  # noqa: SIM905
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01".split(),
    "datetime64[s]",
)
# Whole names, since a user's own format, such as YEARGRP, may begin like one of SAS's.
SAS_DURATION = r"TIME(AMPM)?|HHMM|HOUR|MMSS|TOD|([BE]|IS)8601(T[MXZ]|LZ)|NLTIM(E|AP)"
SAS_MOMENT = (
    r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)"
    r"|NLDATM.*|...DFDT"
)
SAS_DATE = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|MON(YY|TH|NAME)|YEAR|QTRR?|DAY"
    r"|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]|JUL(IAN|DAY)|([BE]|IS)8601DA|NLDATE.*"
    r"|WEEKDAY|DOWNAME|NENGO|MINGUO|H(EB)?DATE|PDJUL[GI]|...DF(D[DEN]|DWN|M[NY]|WDX|WKX)"
)


def stata(values: pd.Series, display: str) -> pd.Series:
    """%ty is left alone, since it holds the year itself."""
    found = re.match(r"%-?(?:t([cCdwmqh])|(d))", display)
    if not found or values.dtype.kind not in "iuf":
        return values
    unit, count = found[1] or found[2], values.to_numpy(float)
    if unit in "mqh":
        return _dates(_months(np.floor(count) * {"m": 1, "q": 3, "h": 6}[unit]))
    if unit == "w":  # every year has 52, of which the first starts on 1 January
        return _dates(_months(count // 52 * 12) + _seconds(count // 1 % 52 * 7 * DAY))
    moments = np.datetime64("1960") + _seconds(count * DAY if unit == "d" else count / 1000)
    if unit == "C":
        steps = LEAP_SECONDS + np.arange(len(LEAP_SECONDS))
        moments -= _seconds(np.searchsorted(steps, moments, side="right"))
    return _dates(moments)


def sas(values: pd.Series, display: str) -> pd.Series:
    def shown_as(formats: str) -> bool:
        return values.dtype.kind == "f" and bool(re.fullmatch(rf"(?i)({formats})[\d.]*", display))

    if shown_as(SAS_DURATION):
        return pd.Series(_seconds(values.to_numpy()))
    if shown_as(SAS_MOMENT):
        return _dates(np.datetime64("1960") + _seconds(values.to_numpy()))
    if shown_as(SAS_DATE):
        return _dates(np.datetime64("1960") + _seconds(values.to_numpy() * DAY))
    return values


def spss(values: pd.Series, display: str) -> pd.Series:
    if values.dtype.kind == "f" and re.match("[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR", display):
        return _dates(np.datetime64("1582-10-14") + _seconds(values.to_numpy()))
    if values.dtype.kind == "f" and re.match("[DM]?TIME", display):
        return pd.Series(_seconds(values.to_numpy()))
    return values


def _seconds(count: np.ndarray) -> np.ndarray:
    return np.rint(count * 1000.0).astype("timedelta64[ms]")


def _months(count: np.ndarray) -> np.ndarray:
    return np.datetime64("1960-01") + count.astype("timedelta64[M]")


def _dates(moments: np.ndarray) -> pd.Series:
    return pd.Series(moments.astype("datetime64[us]"))
