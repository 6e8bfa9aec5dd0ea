import numpy as np

import lqjax as lq


def load(path):
    """The problem in a reference file, and all that the file holds."""
    d = dict(np.load(path))
    horizon = {"T": d["T"], "x0": d["x0"]}
    if "B1" in d:
        return lq.ZeroSumGame(d["A"], [d["B1"], d["B2"]], d["Q"], [d["R1"], d["R2"]], **horizon), d
    matrices = [d[key] for key in "ABQR"]
    if "R_cross" in d:
        return lq.Game(*matrices, R_cross=d["R_cross"], equilibrium="feedback", **horizon), d
    return lq.Problem(*matrices, N=d["N"], QT=d["QT"], **horizon), d


def error(data, P0, x, cost):
    """The worst relative error of P(0), the cost, and x at 0, T/2 and T."""
    pairs = [(P0, data["P0"]), (cost, data["cost"])]
    if "x_T" in data:
        pairs.append((x, np.array([data["x0"], data["x_mid"], data["x_T"]])))
    return float(np.max([np.max(abs(got - wanted)) / np.max(abs(wanted)) for got, wanted in pairs]))
