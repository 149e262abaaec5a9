//! An embedded, crash-safe key-value store.
