dismiss(consumer)
