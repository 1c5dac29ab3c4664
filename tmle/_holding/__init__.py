"""What a fit learned, put to further use: on new rows, and on corrected ones."""
