import sys

from lsmor.cli.main import main

sys.exit(main())
