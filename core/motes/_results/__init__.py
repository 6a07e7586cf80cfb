"""What a user holds after a fit: summaries, predictions and the file that keeps them."""
