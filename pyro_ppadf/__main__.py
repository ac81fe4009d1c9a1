"""``python -m pyro_ppadf`` is the ``ppadf`` command."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())
