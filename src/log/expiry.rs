//! What has been seen to expire, so that it stays expired if the clock is set back.

use super::codec::{Decoder, Encode};

/// The records before `position` whose deadline is at most `deadline` have expired. It says nothing of later records,
/// so a clock that was wrong for a moment does not harm them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExpiryMark {
    pub position: u64,
    pub deadline: u64,
}

/// No mark implies another. There is only one, unless the clock has been set back.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExpiryMarks(Vec<ExpiryMark>);

impl ExpiryMark {
    fn implies(self, other: Self) -> bool {
        other.position <= self.position && other.deadline <= self.deadline
    }
}

impl ExpiryMarks {
    pub fn iter(&self) -> impl Iterator<Item = ExpiryMark> {
        self.0.iter().copied()
    }

    pub fn cover(&self, deadline: u64, position: u64) -> bool {
        self.iter().any(|mark| mark.implies(ExpiryMark { position: position + 1, deadline }))
    }

    /// The latest deadline, of those that are not after `now`.
    pub fn latest_through(&self, now: u64) -> u64 {
        self.iter().map(|mark| mark.deadline).filter(|&deadline| deadline <= now).max().unwrap_or(0)
    }

    pub fn add(&mut self, added: ExpiryMark) {
        if added.deadline != 0 && !self.iter().any(|mark| mark.implies(added)) {
            self.0.retain(|&mark| !added.implies(mark));
            self.0.push(added);
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.iter().flat_map(|mark| [mark.position, mark.deadline]).for_each(|number| bytes.put_u64(number));
        bytes
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut bytes, mut marks) = (Decoder(bytes), Self::default());
        while !bytes.0.is_empty() {
            marks.add(ExpiryMark { position: bytes.u64()?, deadline: bytes.u64().filter(|time| time >> 62 == 0)? });
        }
        Some(marks)
    }
}

impl FromIterator<ExpiryMark> for ExpiryMarks {
    fn from_iter<I: IntoIterator<Item = ExpiryMark>>(added: I) -> Self {
        let mut marks = Self::default();
        added.into_iter().for_each(|mark| marks.add(mark));
        marks
    }
}
