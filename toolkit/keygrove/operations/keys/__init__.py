"""The key store and rotation: sync, status, rotate, retire, backup and restore."""
