"""From one model to agents, their subproblems, and the routes that prices travel."""
