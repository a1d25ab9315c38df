"""The Numba kernels that run the dispatch and warm-start models.

`layers` holds both: the message passing and the dense head.
"""
