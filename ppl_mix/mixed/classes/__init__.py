"""Mixed models in which each unit is in one of several latent classes.

P(class k) = softmax(W alpha[k]),    g(mean) = X beta + T tau[k] + Z u,    u ~ Normal(0, Sigma)
"""
