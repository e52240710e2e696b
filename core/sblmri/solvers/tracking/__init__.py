"""`prior: tracking`: each frame of k-space as a sparse change from a prediction. docs/method.md has the equations.

Read `tracking` first, then `prediction`, `inference`, `posterior`, `hierarchy` and `uncertainty`. Every tuned number
is in `parameters`. The model touches pixels only through `passes` and `sensing`, which are plain NumPy; `compiled`
has their fast twins.
"""
