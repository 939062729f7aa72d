"""The agents' own problems, solved many times over with warm starts."""
