"""The stages of a run. The engine never prints: it tells a `Reporter` what it is doing."""
