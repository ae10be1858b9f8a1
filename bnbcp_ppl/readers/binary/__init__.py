"""Binary files: workbooks, MATLAB, NumPy, Feather and Stata."""
