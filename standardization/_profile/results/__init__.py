"""What `indirect` and `direct` return."""
