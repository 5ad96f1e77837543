"""The CoRBA controller: a Ryu app."""
