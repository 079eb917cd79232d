"""Two instances of the service as leader and standby: the election, and failing over."""
