"""The error of an eighth-order step against its estimates: `python -m benchmarks.calibration`.

It takes single steps of the linear form of many Riccati equations, in NumPy, and compares each with
many shorter ones. `lqjax/passes/shared/errors.py` has the constants that follow from it.
"""

import numpy as np

from benchmarks.measure import table
from lqjax.methods.butcher import butcher

RK, DRAWS, SUBSTEPS = butcher(8), 4000, 8
COVERED = 0.95
#: How a coefficient moves over a step 0 ≤ t ≤ 1, given a rate and a random number near 1.
SHAPES = {
    "constant": lambda t, rate, _: 0 * t * rate,
    "wave": lambda t, rate, shift: np.sin(rate * t + 7 * shift),
    "exponential": lambda t, rate, _: np.exp(-rate * t),
    "ramp": lambda t, rate, shift: np.tanh(rate * (t - 2 * shift + 1)),
    "pulse": lambda t, rate, shift: np.exp(-((rate * (t - 2 * shift + 1)) ** 2)),
    "pole": lambda t, rate, _: 1 / (1 + rate * t),
}


def draw(random, shape, n):
    """The matrix of the linear form as a function of t, and the frame (I, P)."""
    normal = lambda: random.normal(size=(DRAWS, n, n)) / np.sqrt(n)
    square = lambda: (L := normal()) @ L.mT
    spread = lambda low, high: 10 ** random.uniform(low, high, (DRAWS, 1, 1))
    hamiltonian = lambda A: np.block([[A, -square()], [-square(), -A.mT]])
    h, rate, shift = spread(-2, 0), spread(-1.5, 0.7), random.uniform(0.2, 1.3, (DRAWS, 1, 1))
    fixed, moving = hamiltonian(normal()), hamiltonian(normal()) * spread(-2, 0.3)
    start = np.concatenate([np.eye(n) + 0 * normal(), square()], axis=1)
    return lambda t: -h * (fixed + shape(t, rate, shift) * moving), start


def increments(K, Y, t, h, count=RK.stages):
    slopes = np.zeros((count, *Y.shape))
    for i in range(count):
        slopes[i] = h * K(t + h * RK.c[i]) @ (Y + np.tensordot(RK.a[i, :count], slopes, 1))
    return slopes


def measure(K, start):
    """The relative sizes of the three estimates, and of the errors at the end and inside."""
    slopes, exact, n = increments(K, start, 0, 1, len(RK.a)), [start], start.shape[-1]
    for k in range(SUBSTEPS):
        change = np.tensordot(RK.b, increments(K, exact[-1], k / SUBSTEPS, 1 / SUBSTEPS), 1)
        exact.append(exact[-1] + change)
    powers = RK.powers(np.arange(SUBSTEPS + 1) / SUBSTEPS)
    misses = start + np.tensordot(np.transpose(powers) @ RK.dense, slopes, 1) - exact
    P = np.abs([start[:, n:], exact[-1][:, n:]]).max((0, 2, 3), keepdims=True)[0]
    scale = np.concatenate([1 + np.abs(exact[-1][:, :n]), P + 0 * start[:, n:]], axis=1)
    size = lambda a: np.abs(a / scale).max((-2, -1))
    estimates = size(np.tensordot(RK.errors, slopes[: RK.stages], 1))
    return np.vstack([estimates, size(misses[-1]), size(misses).max(0)])


def at_a_jump():
    """For a unit jump in y′ anywhere in the step: the least falloff and the most error / fifth."""
    where = np.linspace(0, 1, 10_001)[1:-1]
    after = RK.c[: RK.stages, None] > where
    _, fifth, third = np.abs(RK.errors @ after)
    return (fifth / third).min(), (np.abs(RK.b @ after - (1 - where)) / fifth).max()


def fit(error, first, second):
    """The least a, b for which max(a first, b second) is above the share COVERED of errors."""

    def constants(ratio):
        estimate = np.maximum(first, ratio * second)
        a = np.quantile(error / estimate, COVERED)
        return np.log(a * estimate).mean(), a, a * ratio

    return min(map(constants, 2.0 ** np.arange(-4, 12)))[1:]


def rows():
    random = np.random.default_rng(0)
    steps = np.hstack([measure(*draw(random, s, n)) for s in SHAPES.values() for n in (1, 3)])
    # Steps that are clear of rounding, and that some tolerance would accept.
    sixth, fifth, third, end, inside = steps[:, (steps[3] > 1e-13) & (steps[3] < 1e-7)]
    for name, error, power in (("at the end", end, 2 / 3), ("inside", inside, 1 / 3)):
        first, second = fifth**2 / third, sixth * (sixth / third) ** power
        a, b = fit(error, first, second)
        shares = np.quantile(error / np.maximum(a * first, b * second), (0.5, 0.95, 0.99, 0.999))
        yield [name, len(error), *(f"{value:.2g}" for value in (a, b, *shares))]


def main():
    falloff, factor = at_a_jump()
    print(
        f"At a jump the falloff is at least {falloff:.2g}, and the factor at most {factor:.2g}.\n"
    )
    header = ["error", "steps", "a", "b", "error over estimate: 50%", "95%", "99%", "99.9%"]
    table(header, rows())


if __name__ == "__main__":
    main()
