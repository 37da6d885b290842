"""The methods, in one folder for each family. `adajax` exports them."""
