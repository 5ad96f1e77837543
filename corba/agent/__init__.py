"""`corba-agent`: on one host, it marks registered flows, orders them, and reports how far they have come."""
