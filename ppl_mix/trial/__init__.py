"""The model of a whole trial: all antigens, parents, visits and wells in one fit."""
