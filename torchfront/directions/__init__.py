"""The paper's direction problems, solved through their dual."""
