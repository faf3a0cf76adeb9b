"""The exponential, the logarithm and the normal quantile for compiled loops, in float32.

They use no table and no branch, so they vectorise, and are several times as fast as the C library's. The exp and the
log are good to two units in the last place.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import overload

F, I = np.float32, np.int32  # noqa: E741
_LN2_HIGH, _LN2_LOW = F(0.693359375), F(np.log(2) - 0.693359375)  # the first times a small integer is exact
_ROOT_HALF_BITS = int(F(np.sqrt(0.5)).view(I))


def _exp(x: Any) -> Any:
    """2^k e^r, with |r| under 0.35 and a Taylor series."""
    k = np.floor(x * F(1 / np.log(2)) + F(0.5))
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    series = F(1 / 24) + r * (F(1 / 120) + r * (F(1 / 720) + r * F(1 / 5040)))
    series = F(1) + r * (F(1) + r * (F(1 / 2) + r * (F(1 / 6) + r * series)))
    y = series * I((I(k if abs(x) <= F(88) else F(0)) + I(127)) << I(23)).view(F)
    y = F(0) if x < F(-87) else y
    return F(np.inf) if x > F(88) else y


def _log(x: Any) -> Any:
    """k log 2 + log m, with m within a factor of root 2 of 1, and the series of 2 artanh((m - 1) / (m + 1))."""
    bits = F(x).view(I)
    exponent = I(I(bits - I(_ROOT_HALF_BITS)) >> I(23))
    m, k = I(bits - I(exponent << I(23))).view(F), F(exponent)
    s = (m - F(1)) / (m + F(1))
    q = s * s
    y = k * _LN2_HIGH + (k * _LN2_LOW + s * (F(2) + q * (F(2 / 3) + q * (F(2 / 5) + q * (F(2 / 7) + q * F(2 / 9))))))
    y = F(-np.inf) if x < F(1.2e-38) else y
    y = F(np.nan) if x < F(0) else y
    return y if x < F(np.inf) else x


@numba.njit(fastmath={"contract"}, forceinline=True)
def normal_quantile(share: np.uint16) -> np.float32:
    """Approximate `numerics.normal_quantiles()[share]`, to 0.0002.

    With x = 2 u - 1 and w = -log2(1 - x²), the quantile at u is x times a smooth function of w. That and the logarithm
    of the mantissa are polynomials, fitted by least squares.
    """
    x = (F(share) - F(32767.5)) * F(1 / 32768)
    bits = F((F(1) - x) * (F(1) + x)).view(I)
    m = I(I(bits & I(0x7FFFFF)) | I(0x3F800000)).view(F) - F(1)
    of_mantissa = F(1.4425327) + m * (F(-0.7160994) + m * (F(0.4395165) + m * (F(-0.2250544) + m * F(0.0592209))))
    w = F(I(I(127) - I(bits >> I(23)))) - m * of_mantissa
    tail = F(-0.00197022) + w * (F(0.0001333711) + w * (F(-4.272803e-06) + w * F(5.266089e-08)))
    return x * (F(1.253928) + w * (F(0.225317) + w * (F(0.009927611) + w * tail)))


def _in_float32(fast: Callable[[Any], Any], exact: np.ufunc) -> Callable[[Any], Any]:
    """Return a function that is `fast` for a float32 in compiled code, and `exact` anywhere else."""

    def function(x: Any) -> Any:
        return exact(x)

    @overload(function, jit_options={"error_model": "numpy", "fastmath": {"contract"}, "forceinline": True})
    def compiled(x: Any) -> Any:
        return fast if x == numba.float32 else function

    return function


exp = _in_float32(_exp, np.exp)
log = _in_float32(_log, np.log)
