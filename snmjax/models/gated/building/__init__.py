"""Training a gated SNM, and changing a trained one."""
