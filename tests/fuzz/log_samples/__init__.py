"""Sample delay logs and a check of the reader, for bench/fuzz_logs.py and the tests."""
