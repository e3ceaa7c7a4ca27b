"""A scheme of another kind, to compare with: pilots, a polar code, and cancellation."""
