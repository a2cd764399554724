"""Power low rank ensembles: Kneser-Ney with low-rank terms between its orders.

Reference: Parikh, Saluja, Dyer and Xing, Language Modeling with Power Low Rank
Ensembles, 2014.
"""
