"""A case on several ranks, each of which builds, compiles and reads back its own bodies."""
