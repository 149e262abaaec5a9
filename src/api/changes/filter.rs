//! Which changes a feed returns.

use std::sync::Arc;

/// Which changes [`Db::changes`](crate::Db::changes) returns, and when. The default is every synced change.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ChangeFilter {
    pub(super) namespace: Option<Arc<str>>,
    prefix: Vec<u8>,
    pub(super) includes_unsynced: bool,
}

impl ChangeFilter {
    /// Only the changes to one namespace. An empty name is the default namespace.
    pub fn namespace(self, name: &str) -> Self {
        Self { namespace: Some(name.into()), ..self }
    }

    /// Only the puts and deletes of keys that start with `prefix`. Clears and drops are still returned.
    pub fn prefix(self, prefix: &[u8]) -> Self {
        Self { prefix: prefix.to_vec(), ..self }
    }

    /// Returns each commit as soon as readers can see it. A power cut may then take back a commit that the consumer has
    /// seen, and its bookmark gives [`ChangesLost`](crate::ErrorKind::ChangesLost).
    pub fn unsynced(self) -> Self {
        Self { includes_unsynced: true, ..self }
    }

    #[inline]
    pub(super) fn has_namespace(&self, name: &str) -> bool {
        self.namespace.as_deref().is_none_or(|wanted| wanted == name)
    }

    #[inline]
    pub(super) fn has_key(&self, key: &[u8]) -> bool {
        self.prefix.is_empty() || key.starts_with(&self.prefix)
    }
}
