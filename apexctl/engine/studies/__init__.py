"""The paper's studies, and its published figures."""
