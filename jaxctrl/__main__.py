from ._cli.commands import main

raise SystemExit(main())
