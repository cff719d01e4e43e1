"""`qrbench calibrate`: `estimation.twins` asks for runs of the user's own system, and this makes them."""
