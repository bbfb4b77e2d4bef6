"""``steady = true``: the state that a step leaves unchanged, on bases ("leap") or on nodes ("dense").

docs/steady.md derives both bounds. Each is a proved constant times a residual, so neither solver is trusted.
"""
