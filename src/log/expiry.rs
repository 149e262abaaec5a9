//! Records which deadlines have already passed, so that expired keys stay expired if the clock is set back.

use super::codec::{Decoder, Encode};

/// States that every record before `position` whose deadline is at most `deadline` has expired. Later records are not
/// affected, so a clock that briefly jumps forward does not expire keys that are written afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExpiryMark {
    pub position: u64,
    pub deadline: u64,
}

/// A set of marks in which no mark implies another. It has more than one mark only if the clock has been set back.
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

    /// Whether a record at `position` with this deadline is known to have expired.
    pub fn cover(&self, deadline: u64, position: u64) -> bool {
        self.iter().any(|mark| mark.implies(ExpiryMark { position: position + 1, deadline }))
    }

    /// Returns the latest deadline among the marks that is not after `now`, or zero if there is none.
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
        for mark in self.iter() {
            bytes.put_u64(mark.position);
            bytes.put_u64(mark.deadline);
        }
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
        for mark in added {
            marks.add(mark);
        }
        marks
    }
}
