"""The one form in which every model is identified: equations of motion with unknown parameters."""
