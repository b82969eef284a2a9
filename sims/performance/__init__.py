"""What a loop can be expected to do, beside a retuned LQR. Nothing here is proved."""
