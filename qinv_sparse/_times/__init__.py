"""The laws of times: arrival processes, phase-type durations and fixed delays."""
