"""The risk of books, from their own past profits, and the tests of its limits."""
