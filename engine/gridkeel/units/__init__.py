"""The unit models: one module each, with its site keys, its steady-state law and its differential equations.

`registry` lists them, and `interface` says what the rest of the engine asks of one. docs/unit-models.md is the manual.
"""
