name: metercast
