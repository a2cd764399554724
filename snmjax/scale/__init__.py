"""Past one machine's memory: budgets, disk, checkpoints, clusters and devices."""
