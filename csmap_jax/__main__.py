import sys

from csmap_jax.cli.main import main

sys.exit(main())
