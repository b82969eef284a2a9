"""LabVIEW's TDMS files."""
