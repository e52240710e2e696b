"""`prior: tracking`: each frame of k-space as a sparse change from a prediction. docs/method.md has the equations.

Read `tracker` first, then `filter`, `predictors`, `inference`, `posterior`, `prior` and `uncertainty`. `model` holds
what a researcher may change. `backend` and `encoding` are the costly passes in plain NumPy, and `solvers.compiled` has
their fast twins.
"""
