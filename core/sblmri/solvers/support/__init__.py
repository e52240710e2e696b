"""The paper's model on k-space, solved without ever forming a matrix."""
