"""A truck driven along a road: its true motion, its trips under each controller, and their plot.

The road and the linear model are in `safehorizon/plants/`, since reading a problem file needs them.
"""
