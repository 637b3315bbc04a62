"""Forecasts on public logs that are cut short."""

import numpy as np
import pandas as pd

import stoclib

CUTS = (0.5, 0.7, 0.85)


def public_logs(path):
    """The daily counts of ten logs; `path` gives the place of a file."""
    logs = [rows.faults.to_numpy() for _, rows in pd.read_csv(path("musa_daily.csv")).groupby("system")]
    return logs + [pd.read_csv(path(name)).faults.to_numpy() for name in ("tohma.csv", "musa_sys1_daily.csv")]


def judge(logs, cuts=CUTS):
    """Return the mean of |log((predicted + 1) / (true + 1))| by method, and the intervals' coverage and width."""
    rows = []
    for counts, cut in ((counts, cut) for counts in logs for cut in cuts):
        seen = counts[: int(cut * counts.size)]
        days, true = np.arange(1, seen.size + 1), counts[seen.size :].sum()
        forecast = stoclib.forecast_faults(days, seen, until=counts.size)
        simple = stoclib.fit_software_reliability(days, seen, model="goel-okumoto").model
        predicted = [
            forecast.mean,
            simple.mean_value(counts.size) - simple.mean_value(seen.size),
            seen[-(seen.size // 5) :].mean() * (counts.size - seen.size),
        ]
        holds = forecast.low <= true <= forecast.high
        rows.append(
            [*np.abs(np.log1p(predicted) - np.log1p(true)), holds, np.log1p(forecast.high) - np.log1p(forecast.low)]
        )
    *errors, share, width = np.mean(rows, axis=0)
    return errors, share, np.exp(width)
