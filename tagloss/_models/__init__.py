"""The model classes. Each says only which rows, which curve and which denominator."""
