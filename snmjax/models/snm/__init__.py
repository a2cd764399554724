"""Sparse Non-negative Matrix language models.

References:
  Pelemans, Shazeer and Chelba, Sparse Non-negative Matrix Language Modeling.
  Chelba and Pereira, Multinomial Loss on Held-out Data for the Sparse Non-negative
    Matrix Language Model.
"""
