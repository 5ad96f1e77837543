"""What every policy is made of: demands, one by one and in a batch, and the steps that give them bandwidth."""
