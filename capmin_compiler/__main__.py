"""`python -m capmin_compiler` is `capminc`."""

import sys

from capmin_compiler.cli.main import main

sys.exit(main())
