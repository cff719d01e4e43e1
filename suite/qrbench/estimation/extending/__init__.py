"""Which assumptions about the errors the data break, and the extension that mends them."""
