"""N-gram models that fall back on shorter contexts."""
