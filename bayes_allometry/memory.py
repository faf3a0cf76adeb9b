"""A hint to the memory allocator."""

import numpy as np


def keep_freed_memory() -> None:
    """Call before a loop that makes and drops arrays of a megabyte or so.

    glibc returns such arrays to the system, and pays for their pages again each time, until it has once freed a
    larger one.
    """
    np.empty(31 << 20, np.uint8)
