import sys

from streamcss_adapters.cli import main

sys.exit(main())
