"""`python -m gwase` is the gwase command."""

from gwase.cli.main import main

raise SystemExit(main())
