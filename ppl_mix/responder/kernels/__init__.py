"""The moves of the responder models, one a file.

Every move takes a :class:`~ppl_mix.kernels.responder.chain.Chain`, changes its state in place,
and leaves its cached likelihood terms current. Subjects are the last axis of every array, so the
innermost loops run over subjects in vector instructions.
"""
