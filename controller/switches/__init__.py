"""What the controller says to OpenFlow switches, and what it learns from them."""
