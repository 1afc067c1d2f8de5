"""What interrupts an integration: jumps in time, blow-ups and stalls."""
