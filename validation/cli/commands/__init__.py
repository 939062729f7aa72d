"""One file for each subcommand, found by its name.

The first line of its docstring is its help. `configure(parser)` adds its arguments, and
`run(arguments)` returns a `Reply`. Heavy modules are imported inside `run`, so that help is quick.
"""
