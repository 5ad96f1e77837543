"""When to plan and for whom, the solver's process, and taking its answers into the ledger."""
