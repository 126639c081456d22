"""Compiled kernels and their drivers: arrays in, arrays out.

Regressors are stored one feature a row, shape (k, n), so that inner loops run over observations.
Observations are sorted by group, and group ``g`` is ``offsets[g]:offsets[g + 1]``.
"""
