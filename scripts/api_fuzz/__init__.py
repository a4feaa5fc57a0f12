"""Runs Schemathesis against small devnets. See `make api-fuzz`."""
