"""The sampler that moves all of one subset's parameters at once, as if nothing else were unknown.

Given the other subsets, each subject's nu and size have nearly normal conditionals, one without a
response and one with. The sampler holds them fixed in the standard units of those normals, and sums
z out. What is left is close to the subset's marginal posterior, on which it takes Hamiltonian
steps. The normals only decide how fast the chain mixes: the Metropolis tests use the exact density.

`layout` has the arrays, `approximation` the normals, `subjects` the density, `target` the priors,
`hamiltonian` the step, and `sweep` the order of it all.
"""
