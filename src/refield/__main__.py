"""``python -m refield``."""

from refield.cli.main import main

raise SystemExit(main())
