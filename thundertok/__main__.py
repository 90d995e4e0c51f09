import sys

from thundertok.cli.main import main

sys.exit(main())
