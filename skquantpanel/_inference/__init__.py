"""Bandwidths, densities, sandwiches and resampling: arrays in, arrays out."""
