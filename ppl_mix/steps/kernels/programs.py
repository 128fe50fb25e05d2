"""A tape as the arrays that the interpreter runs.

A tape is run in two stages. The *shared* stage has all that depends on the parameters alone, and is
run once for each value of them. The rest is a short program for each group. Groups with the same
program have the same *shape*, and up to `WIDTH` points of such groups are evaluated side by side,
in *lanes*. Each step of the program is then a vectorised loop over the lanes. Where that would fill
few lanes, *pieces* of the groups take their place. A *unit* is either of the two.
"""

from typing import NamedTuple

import numpy as np

from ppl_mix.numerics.arrays import Floats, Integers

WIDTH = 128
LANES_PER_STEP = 32.0  # so many take as long as it does to start a step
# What to differentiate by. These number the columns of a step that say which operands to visit.
NOTHING, EFFECTS, EVERYTHING = 0, 5, 6
# The columns of `Shapes.table`.
CONTINUOUS, DISCRETE, FIRST_UNIT, FIRST_LOAD, FIRST_STEP, ROWS = range(6)
PRODUCT = -1  # the operation of a run whose cells are a matrix times other cells
RESULT, SCRATCH, FIRST_INPUT = range(3)  # rows of a room


class Shapes(NamedTuple):
    """The programs of some units."""

    table: Integers  # a row for each shape, and a last that ends the others
    shape_of: Integers  # each unit
    loads: Integers  # row, place in `sources`, whether units differ there, whether it has a slope
    sources: np.ndarray  # cells of the shared stage
    steps: Integers  # operation, the rows of its result and operands, and two sets of bits


class Pieces(NamedTuple):
    """The pieces whose densities add up to those of the groups, if there are any."""

    shapes: Shapes
    first: Integers  # [shape, group or the end]
    inputs: Integers  # [input, piece]: its row of `Points.x`
    common: Integers  # [shape, input]: that row if all the shape's pieces have the same, or -1
    costs: Floats  # of a point of each group, over the time to start a step


class Products(NamedTuple):
    """The matrices of the runs that are products."""

    first: Integers  # column of each product, and the end
    cells: Integers  # by which each column is multiplied
    starts: Integers  # of each column among the factors
    factors: Floats


class Program(NamedTuple):
    """A whole tape."""

    # A run of the shared stage has an operation, its first cell, its end, and a bit for each slope.
    # A product has its number in place of the bits.
    runs: Integers
    products: Products
    operands: np.ndarray  # [3, cell]
    terms: Integers  # the cells that the log density adds up, apart from the groups' own
    weights: Floats
    groups: Shapes
    effects: int  # the most continuous latent variables of a group
    callback: int


class Room(NamedTuple):
    """What one thread needs in order to run a program."""

    values: Floats  # of the shared stage's cells, which begin with the parameters
    adjoints: Floats
    rows: Floats  # [row, lane]
    row_adjoints: Floats
    piece: Integers  # in each lane, while pieces are evaluated
    point: Integers  # of each stretch of those lanes
    first_lane: Integers  # of each stretch, and the end


class Machine(NamedTuple):
    """A program with a room to run it in."""

    program: Program
    pieces: Pieces
    room: Room
    axes: Floats  # the parameters are this matrix times theta, unless it is empty


class Points(NamedTuple):
    """Values of some groups' latent variables. Those of one group stand together."""

    group: Integers
    x: Floats  # [variable, point]: the continuous ones, and from `Program.effects` on the discrete
    slopes: Floats  # [continuous variable, point]
    logs: Floats
