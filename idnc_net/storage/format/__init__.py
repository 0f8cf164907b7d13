"""What blocks and stored files mean. Both sides must agree on all of it."""
