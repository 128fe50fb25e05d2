"""The noise between wells, which both models of cell counts learn before they look for responses.

If it were learned together with the responses, it would become a second kind of response.

    `laws`   the law of a well's effect, and the default priors of the noise
    `wells`  its likelihood, from replicate controls and from counts below their controls
    `mode`   the search for the estimates
"""
