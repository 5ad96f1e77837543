"""Users' own policies and algorithms: finding them by name, and calling them without trusting them."""
