"""What the controller and the agent ask of the local kernel: netlink, qdiscs, and an interface's speed."""
