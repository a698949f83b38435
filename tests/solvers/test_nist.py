"""least_squares on the models of NIST's nonlinear regression problems (StRD), beside SciPy.

The formulas, both starts and the rounded parameters are NIST's. The data are made here from them,
with a seeded noise, so the minimum to reach is the one that SciPy finds from the true parameters.
"""

import jax
import numpy as np
import pytest
import scipy.optimize

import rotjax as rj


def gauss(b, x, exp):
    peaks = sum(b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))
    return b[0] * exp(-b[1] * x) + peaks


def cubic_ratio(b, x, exp):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def saturation(b, x, exp):
    return b[0] * (1 - exp(-b[1] * x))


MISRA = np.linspace(77.6, 760, 14)
# fmt: off
PROBLEMS = {  # model, x, noise, parameters, the far start, the near start
    "BoxBOD": (saturation, [1, 2, 3, 5, 7, 10], 17, [213.8, 0.5472], [1, 1], [100, 0.75]),
    "Misra1a": (saturation, MISRA, 0.1, [238.9, 5.502e-4], [500, 1e-4], [250, 5e-4]),
    "Misra1b": (lambda b, x, exp: b[0] * (1 - (1 + b[1] * x / 2) ** -2), MISRA, 0.08,
        [338.0, 3.904e-4], [500, 1e-4], [300, 2e-4]),
    "Misra1c": (lambda b, x, exp: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5), MISRA, 0.06,
        [636.4, 2.081e-4], [500, 1e-4], [600, 2e-4]),
    "Misra1d": (lambda b, x, exp: b[0] * b[1] * x / (1 + b[1] * x), MISRA, 0.07,
        [437.4, 3.023e-4], [500, 1e-4], [450, 3e-4]),
    "Chwirut2": (lambda b, x, exp: exp(-b[0] * x) / (b[1] + b[2] * x), np.linspace(0.5, 6, 54), 3,
        [0.1666, 5.165e-3, 1.215e-2], [0.1, 0.01, 0.02], [0.15, 0.008, 0.01]),
    "DanWood": (lambda b, x, exp: b[0] * x ** b[1], np.linspace(1.309, 1.68, 6), 0.03,
        [0.7689, 3.860], [1, 5], [0.7, 4]),
    "Lanczos3": (lambda b, x, exp: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
        np.linspace(0, 1.15, 24), 3e-5, [0.0868, 0.955, 0.844, 2.952, 1.583, 4.986],
        [1.2, 0.3, 5.6, 5.5, 6.5, 7.6], [0.5, 0.7, 3.6, 4.2, 4, 6.3]),
    "Gauss1": (gauss, np.arange(1, 251), 2.3,
        [98.78, 0.0105, 100.5, 67.48, 23.13, 71.99, 179.0, 18.39],
        [97, 0.009, 100, 65, 20, 70, 178, 16.5], [94, 0.0105, 99, 63, 25, 71, 180, 20]),
    "Kirby2": (lambda b, x, exp: (b[0] + x * (b[1] + x * b[2])) / (1 + x * (b[3] + x * b[4])),
        np.linspace(9.65, 371.3, 151), 0.16, [1.675, -0.1393, 2.596e-3, -1.724e-3, 2.166e-5],
        [2, -0.1, 0.003, -0.001, 1e-5], [1.5, -0.15, 0.0025, -0.0015, 2e-5]),
    "Hahn1": (cubic_ratio, np.linspace(14, 851, 236), 0.08,
        [1.078, -0.1227, 4.086e-3, -1.426e-6, -5.761e-3, 2.405e-4, -1.231e-7],
        [10, -1, 0.05, -1e-5, -0.05, 1e-3, -1e-6], [1, -0.1, 0.005, -1e-6, -0.005, 1e-4, -1e-7]),
    "Thurber": (cubic_ratio, np.linspace(-3.067, 2.2, 37), 14,
        [1288, 1491, 583.2, 75.42, 0.9663, 0.398, 0.04973],
        [1000, 1000, 400, 40, 0.7, 0.3, 0.03], [1300, 1500, 500, 75, 1, 0.4, 0.05]),
    "MGH09": (lambda b, x, exp: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
        1 / np.array([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16]), 0.0066,
        [0.1928, 0.1913, 0.1231, 0.1361], [25, 39, 41.5, 39], [0.25, 0.39, 0.415, 0.39]),
    "MGH10": (lambda b, x, exp: b[0] * exp(b[1] / (x + b[2])), np.arange(50, 126, 5), 2.6,
        [5.61e-3, 6181, 345.2], [2, 4e5, 2.5e4], [0.02, 4000, 250]),
    "MGH17": (lambda b, x, exp: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
        np.arange(0, 321, 10), 1.4e-3, [0.3754, 1.936, -1.465, 0.01287, 0.02212],
        [50, 150, -100, 1, 2], [0.5, 1.5, -1, 0.01, 0.02]),
    "Rat42": (lambda b, x, exp: b[0] / (1 + exp(b[1] - b[2] * x)), np.linspace(9, 79, 9), 1.2,
        [72.46, 2.618, 0.06736], [100, 1, 0.1], [75, 2.5, 0.07]),
    "Rat43": (lambda b, x, exp: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]), np.arange(1, 16),
        28, [699.6, 5.277, 0.7596, 1.279], [100, 10, 1, 1], [700, 5, 0.75, 1.3]),
    "Eckerle4": (lambda b, x, exp: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
        np.linspace(400, 500, 35), 0.0068, [1.554, 4.089, 451.5], [1, 10, 500], [1.5, 5, 450]),
    "Bennett5": (lambda b, x, exp: b[0] * (b[1] + x) ** (-1 / b[2]), np.linspace(7.45, 12.27, 154),
        0.0019, [-2524, 46.74, 0.9322], [-2000, 50, 0.8], [-1500, 45, 0.85]),
}
# fmt: on


def contest(name, seed=0, max_steps=2000):
    """Our result and SciPy's from each start, and the least cost."""
    model, x, noise, *vectors = PROBLEMS[name]
    x, truth, *starts = (np.array(v, float) for v in (x, *vectors))
    y = model(truth, x, np.exp) + noise * np.random.default_rng(seed).normal(size=len(x))

    def by_scipy(start):
        tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "jac": "cs", "max_nfev": max_steps}
        with np.errstate(all="ignore"):
            return scipy.optimize.least_squares(lambda b: model(b, x, np.exp) - y, start, **tight)

    def residual(b):
        return model(b, x, jax.numpy.exp) - y

    ours = [rj.least_squares(residual, start, max_steps=max_steps) for start in starts]
    return ours, [by_scipy(start) for start in starts], by_scipy(truth).cost


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_reaches_the_minimum_from_both_starts(name):
    ours, theirs, least = contest(name)
    if name == "Eckerle4":  # from the far start both end on a spike of the noise
        assert theirs[0].cost > 10 * least and ours.pop(0).converged
    for fit in ours:
        assert fit.converged and fit.cost == pytest.approx(least, rel=1e-7)
