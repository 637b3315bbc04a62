"""The worker of `long_traces.py`. It uses the public interface alone, so that any checkout can run it.

Each line of its input is [fitter, file of gaps, keywords]. It answers with the seconds and the log-likelihood.
"""

import json
import sys
import time
import warnings

import numpy as np

import stoclib


def serve():
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        fitter, path, keywords = json.loads(line)
        x = np.load(path)
        began = time.perf_counter()
        fit = getattr(stoclib, fitter)(x, **keywords)
        print(json.dumps([time.perf_counter() - began, fit.loglik]), flush=True)


if __name__ == "__main__":
    serve()
