"""The leap in any other smooth case: slabs of many steps, on bases that follow the field. See docs/leap.md."""
