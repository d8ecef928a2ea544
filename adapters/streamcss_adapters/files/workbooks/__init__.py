"""From .xlsx, .xls and .ods files to lines of cells."""
