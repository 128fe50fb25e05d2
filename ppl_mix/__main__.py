"""``python -m ppl_mix`` is the ``ppl-mix`` command."""

import sys

from ppl_mix.cli.main import main

sys.exit(main())
