"""numba's decorators, with its cache on disk.

numba keeps machine code in `NUMBA_CACHE_DIR`, beside the package, or in the user's cache folder. If it can write to
none of those, `cache=True` is an error, and the function is compiled in each run instead.

numba notices a change in a cached function's own file only. So a module whose cached functions hold code or constants
of other modules lists those in `INLINES`, with a checksum that a test keeps current. Updating the checksum changes the
file, which renews the cache for developers and for users who upgrade.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def kernel(**options: Any) -> Callable[[Any], Any]:
    """Compile a function that releases the GIL."""
    return _cached(partial(numba.njit, nogil=True, **options))


def callback(signature: Any) -> Callable[[Any], Any]:
    """Compile a function that C can call."""
    return _cached(partial(numba.cfunc, signature))


def _cached(decorator: Callable[..., Any]) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        try:
            return decorator(cache=True)(function)
        except RuntimeError:  # no folder can be written
            return decorator()(function)

    return decorate
