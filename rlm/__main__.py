import sys

from rlm._cli import main

sys.exit(main())
