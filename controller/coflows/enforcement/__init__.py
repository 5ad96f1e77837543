"""What switches and ports should hold, as a function of the ledger. Each way to enforce is one module."""
