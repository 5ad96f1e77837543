"""The only owner of coflows' records, with their store."""
