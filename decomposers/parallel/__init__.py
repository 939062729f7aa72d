"""The same methods on several MPI ranks, each with one shard of the agents."""
