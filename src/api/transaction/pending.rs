//! One write of a transaction.

use std::sync::Arc;

use crate::api::writer::Update;
use crate::base::Result;
use crate::base::limits::copy_of;
use crate::engine::{Engine, Hit, Payload};
use crate::log::{Kind, LargeValue};

/// A write that is buffered until the commit.
#[derive(Clone)]
pub struct Pending {
    pub kind: Kind,
    pub(super) value: Arc<Vec<u8>>,
    pub(super) expires_at: u64,
    pub(super) written_at: u64,
}

impl Pending {
    pub fn new(engine: &Engine, update: Update<'_>) -> Result<Self> {
        let written_at = update.written_at.unwrap_or_else(|| engine.clock().write_time());
        Ok(Self {
            kind: update.kind,
            value: Arc::new(copy_of(&update.value)?),
            expires_at: update.expires_at,
            written_at,
        })
    }

    pub fn hit(&self, engine: &Engine) -> Option<Hit<'_>> {
        let payload = match self.kind {
            Kind::PUT => Payload::Inline(&self.value),
            Kind::PUT_BLOB => Payload::Blob(LargeValue::decode(&self.value)?),
            _ => return None,
        };
        let Self { written_at, expires_at, .. } = *self;
        if expires_at != 0 && expires_at <= engine.clock().now() {
            return None;
        }
        Some(Hit { payload, written_at, expires_at, record: None })
    }
}
