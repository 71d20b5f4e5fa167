"""Serial numba kernels on arrays and scalars. They import nothing from the layers above."""
