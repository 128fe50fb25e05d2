"""Keep PyMC from predicting with per-subject variables that a fit did not keep.

``pm.sample_posterior_predictive`` draws from the prior whatever the posterior lacks, and says
nothing. So the parameter of a model's observations passes through a marker. When PyTensor compiles
a function, a rewrite takes the marker out again. If the function would take the population's
parameters from a posterior and draw a per-subject variable afresh, the rewrite leaves an error in
its place. A user who wants new subjects names those variables among the outputs.
"""

from collections.abc import Iterable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable, optdb
from pytensor.compile.ops import TypeCastingOp, ViewOp
from pytensor.graph.basic import Constant
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RNGConsumerOp

from ppl_mix.errors import InputError, listing


class _Marker(TypeCastingOp):
    """The identity. PyMC strips PyTensor's own, ``ViewOp``, from a model that it copies."""

    __props__ = ("latent", "free")
    make_node, infer_shape = ViewOp.make_node, ViewOp.infer_shape

    def __init__(self, latent: tuple[str, ...], free: tuple[str, ...]) -> None:
        self.latent, self.free = latent, free

    def pullback(self, inputs: Any, outputs: Any, gradients: Any) -> Any:
        return gradients

    L_op = pullback  # its name before PyTensor 3


def guarded(parameter: Any, latent: Iterable[str]) -> Any:
    """Mark a parameter of the observations that depends on the variables named in `latent`."""
    free = tuple(each.name for each in pm.modelcontext(None).free_RVs)
    return _Marker(tuple(latent), free)(parameter)


@node_rewriter([_Marker])
def _resolve(function: Any, node: Any) -> list[Any]:
    named = [each for each in ancestors(node.inputs) if each.name in node.op.free]
    given = [each for each in named if each.owner is None]
    redrawn = {
        each.name
        for each in named
        if each.name in node.op.latent
        and each.owner is not None
        and isinstance(each.owner.op, RNGConsumerOp)
        and each not in function.outputs
    }
    # After pm.do, what lies downstream of the intervention is drawn again on purpose.
    intervened = any(isinstance(each, Constant | SharedVariable) for each in given)
    if not (redrawn and given) or intervened:
        return node.inputs
    message = (
        f"The posterior has no draws of {listing(sorted(redrawn))}, so PyMC would draw them from "
        "their prior. Fit again with keep_latent=True, or use fit.posterior_predictive()."
    )
    return [CheckAndRaise(InputError, message)(node.inputs[0], pt.constant(False))]


# PyTensor has no way to attach a rewrite to one graph. This one touches nothing but the marker.
optdb.register("ppl_mix_guard", in2out(_resolve), "fast_run", "fast_compile", position=-1)
