"""Maximum likelihood and REML for any mixed model, in the notation of Bates et al. (2015).

The effects are ``u = Lambda v`` with spherical v. Everything rests on the sparse factor of
``P = G'WG + I``, where ``G = Z Lambda``, and on the exact gradient of the criterion, which entries
of the inverse of P give. See https://doi.org/10.18637/jss.v067.i01.
"""
