"""The interfaces through which other tools call us. Each module needs the package that it serves."""
