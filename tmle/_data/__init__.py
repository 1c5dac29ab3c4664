"""The data, checked: outcome type, weights and clusters."""
