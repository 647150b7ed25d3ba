"""A shop's checkout. All amounts are in cents."""
