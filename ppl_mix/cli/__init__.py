"""The ``ppl-mix`` command: arguments in, files and text out."""
