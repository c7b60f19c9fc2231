"""The papers' laboratory: training, tuning, and studies of a building. The live agent imports none of it."""
