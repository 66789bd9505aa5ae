"""The way back: a receiver feeds its subscribers, each with a sending engine of its own."""
