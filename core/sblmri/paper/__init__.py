"""The seven experiments of Fang, Shen, Li and Li, run with the product's own solvers."""
