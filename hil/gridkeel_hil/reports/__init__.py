"""What a run leaves behind: a page for people, and files for CI servers, spreadsheets and waveform viewers."""
