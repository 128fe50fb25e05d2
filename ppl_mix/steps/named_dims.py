"""See the variables of ``pymc.dims``, whose axes go by name, as ordinary tensors."""

from typing import Any

from ppl_mix.lazy import function, pm

_as_xtensor = function("pytensor.xtensor.as_xtensor")
_rewrite_graph = function("pytensor.graph.rewrite_graph")


def has_dims(variable: Any) -> bool:
    """Tell whether a variable's axes go by name."""
    return hasattr(variable.type, "dims")


def plain(variable: Any) -> Any:
    """Drop the names of a variable's axes, if it has any."""
    return variable.values if has_dims(variable) else variable


def lowered(node: Any) -> tuple[list[Any], list[Any]]:
    """Write an operation on named axes in ordinary ones. Returns the new inputs and outputs."""
    inputs, named = [], []
    for old in node.inputs:
        inputs.append(new := plain(old).type())
        named.append(_as_xtensor(new, dims=old.type.dims) if has_dims(old) else new)
    outputs = [plain(each) for each in node.clone_with_new_inputs(named).outputs]
    return inputs, list(_rewrite_graph(outputs, include=["lower_xtensor"]))


def _as_drawn(variable: Any) -> Any:
    """Undo the transposition that gave a random variable the user's order of axes."""
    node = variable.owner
    return node.inputs[0] if type(node.op).__name__ == "Transpose" else variable


def log_density(variable: Any, draws: Any) -> Any:
    """Return a random variable's log density at `draws` [chain, draw, ...], as a tensor."""
    if not has_dims(variable):
        return pm.logp(variable, draws)
    named = _as_xtensor(draws, dims=("chain", "draw", *variable.dims))
    return plain(pm.logp(_as_drawn(variable), named).transpose("chain", "draw", ...))


def law_of(variable: Any) -> tuple[Any, list[Any]]:
    """Return a random variable's distribution, and its parameters with their axes in its order."""
    node = _as_drawn(variable).owner
    if not has_dims(variable):
        return node.op, node.inputs[2:]
    if not hasattr(node.op, "core_op"):
        return node.op, []
    dims, given = variable.dims, node.inputs[1 + len(node.op.extra_dims) :]
    whole = (x.expand_dims([dim for dim in dims if dim not in x.dims]) for x in given)
    return node.op.core_op, [plain(x.transpose(*dims, ...)) for x in whole]
