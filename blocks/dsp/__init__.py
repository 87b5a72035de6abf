"""The mathematics and the numba kernels: arrays in, arrays out."""

from scattermap.blocks.dsp.kernel_cache import provide_cache

provide_cache()
