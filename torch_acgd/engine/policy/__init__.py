"""The policy says how much to compress and how long a round is. It holds no tensor and reads no clock."""
