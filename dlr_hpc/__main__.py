import sys

from dlr_hpc.cli.main import main

sys.exit(main())
