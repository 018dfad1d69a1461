"""The paper's inequalities as printed, and the fast forms that the designs solve."""
