"""The generalized LM: modified Kneser-Ney that may drop any word of the context.

Reference: Pickhardt et al., A Generalized Language Model as the Combination of Skipped
n-grams and Modified Kneser-Ney Smoothing, 2014.
"""
