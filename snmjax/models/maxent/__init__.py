"""Maximum entropy language models.

Reference:
  Chen, Zhang, Anastasakos and Alleva, Investigation of Sampling Techniques for Maximum
    Entropy Language Modeling Training.
"""
