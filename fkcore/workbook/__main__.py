"""``python -m fkcore.workbook`` is the ``fkcore`` command."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
