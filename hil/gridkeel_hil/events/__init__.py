"""What can be done to a simulated plant."""
