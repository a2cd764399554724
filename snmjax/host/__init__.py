"""What the stages that run on the host share: kernels, threads and hashing."""
