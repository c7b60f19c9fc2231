"""`metercast demo`: a simulated building, an embedded broker and the real agent, in one process."""
