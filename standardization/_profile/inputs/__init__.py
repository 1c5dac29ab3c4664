"""What the user gave: the kind of outcome, and designs that allow no verdict."""
