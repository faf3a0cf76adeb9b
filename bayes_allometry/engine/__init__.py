"""Noise, the traced program and its interpreter, threads and Dask. Nothing here knows any botany."""
