"""One small pretrained network for all meters."""
