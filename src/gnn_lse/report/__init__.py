"""What people read: of training runs, and of engineering studies."""
