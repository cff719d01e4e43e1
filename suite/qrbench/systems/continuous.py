"""The exact step of dx = (A x + c) dt + G dW over any time.

These are Van Loan's (1978) integrals. His block exponential holds Q itself, and exp(-A dt), which overflows
on a stiff system. So they are taken over a short time by quadrature, and doubled until they cover the step.
"""

import math

import numpy as np

from qrbench.errors import NoCovarianceError
from qrbench.systems.noise import merged

# With |A| h at most 1/2, both the series and the quadrature are exact to rounding.
_REACH, _ORDER = 0.5, 18
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_FACTORIALS = np.array([math.factorial(power) for power in range(_ORDER + 1)], float)
_MOST_DOUBLINGS = 200


def discretise(A: np.ndarray, G: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each dt: exp(A dt), its integral, and the noise's terms. A and G are one matrix, or one each."""
    with np.errstate(all="ignore"):
        doublings = np.ceil(np.log2(np.maximum(_rate(A) * dt / _REACH, 1.0)))
        if not doublings.max() <= _MOST_DOUBLINGS:
            raise _overflow()
        h = (dt / 2**doublings)[:, None, None]
        power = np.broadcast_to(np.eye(A.shape[-1]), (len(dt), *A.shape[-2:]))
        F, integral, terms = np.zeros(power.shape), np.zeros(power.shape), 0.0
        for k in range(_ORDER):
            F += power / _FACTORIALS[k]
            integral += power * h / _FACTORIALS[k + 1]
            shares = np.sqrt(_WEIGHTS / 2) * ((_NODES + 1) / 2) ** k / _FACTORIALS[k]
            terms = terms + shares[:, None, None] * (np.sqrt(h) * power @ G)[:, None]
            power = power @ A * h
            if not power.any():
                break
        noise = merged(np.asarray(terms))
        for done in range(int(doublings.max())):
            carry = F * (done < doublings)[:, None, None]
            noise = np.concatenate([noise, carry[:, None] @ noise], axis=1)
            integral, F = integral + carry @ integral, np.where((done < doublings)[:, None, None], F @ F, F)
            if not (abs(F).max() < 1e150 and abs(noise).max() < 1e150):
                raise _overflow()
            noise = merged(noise)
    return F, integral, noise


def _rate(A: np.ndarray) -> np.ndarray:
    """How fast A's powers grow. Unlike its norm, this hardly depends on the variables' units."""
    fourth = np.linalg.matrix_power(A, 4)
    return np.maximum(
        np.linalg.norm(fourth, axis=(-2, -1)) ** (1 / 4), np.linalg.norm(fourth @ A, axis=(-2, -1)) ** (1 / 5)
    )


def _overflow() -> NoCovarianceError:
    return NoCovarianceError(
        "exp(A dt) overflows. Is A per unit of the time column? See time_unit.", code="not-finite"
    )
