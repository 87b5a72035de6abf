"""The mathematics and the numba kernels: arrays in, arrays out."""
