"""A graph's log density as a tape: a list of operations on single numbers, as in TMB.

PyTensor states the density in whole arrays, so it cannot say which elements depend on which, and it
needs many seconds to compile each graph. The tape shows that dependence exactly, and one compiled
interpreter evaluates the tape of any graph, with its gradient.
"""
