"""The Nile of `likelihoods.py` in statsmodels, whose Kalman filter makes its fit exact."""

from protocol import serve
from statsmodels.tsa.statespace.structural import UnobservedComponents


def nile(observations, start):
    model = UnobservedComponents(observations, "local level", loglikelihood_burn=0)
    model.initialize_known([1100], [[4e4]])
    error, level = model.fit(
        [start["error"], start["level"]], disp=False, method="nm", maxiter=500
    ).params
    return level, error


if __name__ == "__main__":
    serve(nile)
