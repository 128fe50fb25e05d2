"""The tables, figures and documents of a study report, from counts or from a finished fit.

plan -> design, endpoints -> calls -> summaries, comparisons -> result -> sections, plots
"""
