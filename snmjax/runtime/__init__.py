"""What a run may use: memory, disk, checkpoints, a cluster and devices."""
