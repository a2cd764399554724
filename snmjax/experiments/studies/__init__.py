"""The cells and reports of the named experiments, in a module for each paper.

The study `glm.orders` is the pair `orders_cells` and `orders_report` in glm.py.
"""
