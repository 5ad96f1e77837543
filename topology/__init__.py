"""The network as data: its model, units, generators and file readers."""
