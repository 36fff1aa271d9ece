"""The verdict on each likelihood's τ, from the stored checks, comparisons and validations."""
