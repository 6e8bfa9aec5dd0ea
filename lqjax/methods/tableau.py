"""Splitting coefficients, which check their own order conditions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

_TOLERANCE = 1e-10
_MAX_ORDER = 12


def _word_errors(a: Sequence[float], b: Sequence[float], length: int) -> Iterator[np.ndarray]:
    """For each length of word in A and B, the coefficients of Π exp(aᵢA) exp(bᵢB) − exp(A + B).

    A word is the binary number that has a 1 for each B.
    """
    series = [np.ones(1)] + [np.zeros(2**k) for k in range(1, length + 1)]
    for pair in zip(a, b, strict=True):
        for letter, weight in enumerate(pair):
            for k in range(length, 0, -1):
                for j in range(1, k + 1):
                    run = letter * (2**j - 1)
                    series[k][run :: 2**j] += series[k - j] * weight**j / math.factorial(j)
    return (series[k] - 1 / math.factorial(k) for k in range(1, length + 1))


@dataclass(frozen=True, init=False)
class Tableau:
    """The coefficients of a splitting a₁ b₁ a₂ b₂ …, where a advances x and b advances P.

    It is refused unless it meets the conditions of its order.

    Args:
        a: The weights of the state's stages. Start with 0 to begin with the Riccati stage.
        b: The weights of the Riccati stages: as many as in `a`, or one fewer.
        order: The order. A tuple such as (8, 4) is a generalised order: the error is
            O(εh⁸ + ε²h⁴) when the part that b advances has size ε.
    """

    a: tuple[float, ...]
    b: tuple[float, ...]
    order: int | tuple[int, ...]

    def __init__(
        self, a: Sequence[float], b: Sequence[float], order: int | tuple[int, ...]
    ) -> None:
        a, b = tuple(map(float, a)), tuple(map(float, b))
        if len(a) - len(b) not in (0, 1) or not b:
            raise ValueError(
                f"b must have as many entries as a, or one fewer; got {len(b)} and {len(a)}."
            )
        if len(a) > len(b) or b[-1] == 0:
            b = b[: len(a) - 1]
        else:
            a = (*a, 0.0)
        object.__setattr__(self, "a", a)
        object.__setattr__(self, "b", b)
        object.__setattr__(self, "order", order if np.isscalar(order) else tuple(order))  # type: ignore[arg-type]
        self._check()

    @property
    def _orders(self) -> tuple[int, ...]:
        return self.order if isinstance(self.order, tuple) else (self.order,)

    def _check(self) -> None:
        orders = self._orders
        if not all(isinstance(k, int | np.integer) and 1 <= k <= _MAX_ORDER for k in orders):
            raise ValueError(
                f"order must be an integer from 1 to {_MAX_ORDER}; got {self.order!r}."
            )
        for length, errors in enumerate(_word_errors(self.a, (*self.b, 0), max(orders)), 1):
            perturbations = np.bitwise_count(np.arange(len(errors))).astype(int)
            required = length <= np.array(orders)[np.clip(perturbations - 1, 0, len(orders) - 1)]
            worst = np.abs(errors[required]).max()
            if not worst < _TOLERANCE:
                what = (
                    "a and b must each sum to 1" if length == 1 else f"those of order {length} fail"
                )
                raise ValueError(
                    f"The tableau must meet the conditions of order {self.order}: {what}, and it "
                    f"is off by {worst:.1e}."
                )


def palindrome(half: Sequence[float], length: int) -> tuple[float, ...]:
    """The symmetric sequence of `length` weights that starts with `half` and sums to 1."""
    centre = [1 - 2 * sum(half)] if length % 2 else [0.5 - sum(half)] * 2
    return (*half, *centre, *reversed(half))


def _symmetric(
    a: Sequence[float], b: Sequence[float], stages: int, order: int | tuple[int, ...]
) -> Tableau:
    return Tableau(palindrome(a, stages + 1), palindrome(b, stages), order)


STRANG = _symmetric([], [], 1, 2)

# Blanes and Moan, J. Comput. Appl. Math. 142 (2002), as arranged in Blanes's paper.
BLANES_MOAN_4 = _symmetric(
    [0.0, 0.209515106613362, -0.143851773179818],
    [0.0792036964311957, 0.353172906049774, -0.0420650803577195],
    7,
    4,
)
BLANES_MOAN_6 = _symmetric(
    [
        0.0502627644003922,
        0.413514300428344,
        0.0450798897943977,
        -0.188054853819569,
        0.54196067845078,
    ],
    [0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175],
    10,
    6,
)

# The first three: McLachlan, BIT 35 (1995). The rest: Blanes, Casas, Farrés, Laskar, Makazaga and
# Murua, Appl. Numer. Math. 68 (2013).
NEAR_INTEGRABLE = {
    tableau.order: tableau
    for tableau in (
        _symmetric([(3 - math.sqrt(3)) / 6], [], 2, (4, 2)),
        _symmetric([0.06943184420297371, 0.26057763400459816], [0.17392742256872693], 4, (8, 2)),
        _symmetric(
            [0.07534696026989289, 0.5179168546882568],
            [0.19022593937367662, 0.8465240704435263],
            5,
            (8, 4),
        ),
        _symmetric(
            [0.04706710064597251, 0.1847569354170881, 0.2827060056798362],
            [0.11888191736819702, 0.24105046055150157, -0.2732866667053238],
            7,
            (10, 4),
        ),
        _symmetric(
            [0.07113342649822312, 0.2411534279566401, 0.5214117617728148],
            [0.18308368747219722, 0.3107828598985749, -0.0265646185119588],
            7,
            (8, 6, 4),
        ),
        _symmetric(
            [0.038094497422412195, 0.14529871611691375, 0.20762769572554125, 0.43590970365152616],
            [0.09585888083707521, 0.20444615314299878, 0.2170703479789911],
            8,
            (10, 6, 4),
        ),
    )
}

# Weights of a symmetric second-order map. Order 4 is the paper's; 6 and 8 are from Kahan and Li,
# Math. Comp. 66 (1997).
COMPOSITIONS = {
    2: (1.0,),
    4: palindrome([1 / (4 - 4 ** (1 / 3))] * 2, 5),
    6: palindrome(
        [0.39216144400731414, 0.33259913678935944, -0.7062461725576394, 0.0822135962935508], 9
    ),
    8: palindrome(
        [
            0.13020248308889008,
            0.5611629817751084,
            -0.3894749626448473,
            0.1588419065551556,
            -0.3959038941332376,
            0.18453964097831571,
            0.25837438768632205,
            0.2950117236093103,
        ],
        17,
    ),
}


def composed(order: int) -> Tableau:
    """A composition as a splitting: neighbouring half-steps of x merge."""
    weights = np.array(COMPOSITIONS[order])
    return Tableau(np.convolve(weights, [0.5, 0.5]).tolist(), weights.tolist(), order)
