"""Draw labels that were summed out in turn, from the last back to the first."""

from typing import NamedTuple

from ppl_mix.numerics.arrays import Floats, Integers, total
from ppl_mix.numerics.jit import entry
from ppl_mix.numerics.random import Stream, uniform


class Order(NamedTuple):
    """All groups' labels, each after those that it is drawn given."""

    label: Integers  # its place among the graph's inputs
    least: Integers  # of its values
    values: Integers  # how many it has
    first: Integers  # of its weights, if all the given labels are zero
    given: Integers  # [label, number]: their places
    strides: Integers  # by which they move the first weight. Zero pads a short row.


@entry
def draw_backward(order: Order, weights: Floats, inputs: Floats, stream: Stream) -> None:
    """Fill the labels into each row of `inputs`, by that row of `weights`."""
    for row in range(len(inputs)):
        for k in range(order.label.size):
            first = order.first[k]
            for m in range(order.given.shape[1]):
                if order.strides[k, m]:
                    first += order.strides[k, m] * int(inputs[row, order.given[k, m]])
            own = weights[row, first : first + order.values[k]]
            left, chosen = uniform(stream) * total(own), 0
            for value in range(own.size):
                chosen = value if left >= 0.0 and own[value] > 0.0 else chosen
                left -= own[value]
            inputs[row, order.label[k]] = order.least[k] + chosen
