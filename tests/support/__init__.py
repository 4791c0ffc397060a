"""What the tests share: made-up images, ways to run the command, and reference values."""

from pathlib import Path

interrupted_script = Path(__file__).with_name("interrupted.py")
