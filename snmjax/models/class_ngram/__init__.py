"""Class n-gram models.

Reference: Brown et al., Class-Based n-gram Models of Natural Language, 1992.
"""
