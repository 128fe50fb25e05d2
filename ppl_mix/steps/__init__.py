"""PyMC step methods, and the engines that join them to the kernels."""
