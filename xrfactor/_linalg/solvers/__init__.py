"""The eigenanalysis of L by three solvers, and the choice between them."""
