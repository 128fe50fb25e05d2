"""The Python side of the block sampler, whose moves are in `kernels.blocks`."""
