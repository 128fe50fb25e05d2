"""Stage one of a trial model: all that describes a well without a response.

If these terms were learned together with the responses, they would become a second kind of
response, and could explain a plain one away. So they are estimated first, from counts that cannot
hold a response, and stage two holds them fixed. Nothing here draws on the fit's seed.

    `estimation`   the order of the parts, of which the first is `ppl_mix.noise`
    `backgrounds`  how backgrounds vary between samples, from the controls
    `shifts`       what an antigen adds in everyone, from the known negatives
    `rises`        a small rise in everyone, where there are no known negatives
"""
