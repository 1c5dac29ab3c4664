"""What each true value probably is, given how much providers vary."""
