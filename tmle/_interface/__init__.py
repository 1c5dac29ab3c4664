"""What an estimand is written on."""
