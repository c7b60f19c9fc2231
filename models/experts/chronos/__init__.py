"""Amazon's Chronos-2 as an expert. `pipeline` calls the library, and `model` holds what it last said."""
