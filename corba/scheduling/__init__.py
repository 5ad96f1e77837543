"""Routes and rates for one coflow, and the policies that share a network among many."""
