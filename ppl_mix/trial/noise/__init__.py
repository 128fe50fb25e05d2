"""Stage one of a trial model: all that describes a well without a response.

If these terms were learned together with the responses, they would become a second kind of
response, and could explain a plain one away. So they are estimated first, from counts that cannot
hold a response, and stage two holds them fixed. Nothing here draws on the fit's seed.

    `wells`        the noise between two wells, from replicate controls and counts below control
    `backgrounds`  how backgrounds vary between samples, from the controls
    `shifts`       what an antigen adds in everyone, from the known negatives
"""
