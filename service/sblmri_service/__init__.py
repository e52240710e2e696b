"""The sblmri service: sessions, storage, transports, file formats and the command line."""
