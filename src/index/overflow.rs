//! A bucket's summary of the entries that overflowed into a later bucket because it was full.

/// The upper half of a bucket's last word.
#[derive(Clone, Copy)]
pub struct Overflow {
    /// The number of overflowed entries. Once it saturates, it is never decremented.
    count: u16,
    /// Bit `n` is set if no overflowed entry has a tag whose low four bits equal `n`. With this, most lookups of an
    /// absent key can skip the next bucket and avoid a cache miss.
    ruled_out: u16,
}

#[inline]
fn ending(tag: u32) -> u16 {
    1 << (tag % 16)
}

impl Overflow {
    #[inline]
    pub fn of(word: u64) -> Self {
        Self { count: (word >> 32) as u16, ruled_out: (word >> 48) as u16 }
    }

    #[inline]
    pub fn placed_in(self, word: u64) -> u64 {
        word & u64::from(u32::MAX) | u64::from(self.count) << 32 | u64::from(self.ruled_out) << 48
    }

    #[inline]
    pub fn may_include(self, tag: u32) -> bool {
        // Use `&` instead of `&&` to get a single branch. A branch on the count alone would be hard to predict.
        (self.count != 0) & (self.ruled_out & ending(tag) == 0)
    }

    pub fn is_any(self) -> bool {
        self.count != 0
    }

    #[inline]
    pub fn with(self, tag: u32) -> Self {
        let ruled_out = if self.count == 0 { u16::MAX } else { self.ruled_out };
        Self { count: self.count.saturating_add(1), ruled_out: ruled_out & !ending(tag) }
    }

    pub fn with_one_fewer(self) -> Self {
        Self { count: if self.count == u16::MAX { self.count } else { self.count.saturating_sub(1) }, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_endings_that_passed_go_on_until_the_last_has_left() {
        let going_on = |overflow: Overflow| (0..16).filter(|&tag| overflow.may_include(tag)).collect::<Vec<_>>();
        let two = Overflow::of(Overflow::of(0).with(0x13).with(0x25).placed_in(7));
        assert_eq!(going_on(two), [3, 5]);
        assert_eq!(going_on(two.with_one_fewer()), [3, 5]);
        assert!(going_on(two.with_one_fewer().with_one_fewer()).is_empty());
        assert_eq!(going_on(two.with_one_fewer().with_one_fewer().with(9)), [9]);
    }

    #[test]
    fn more_overflow_than_can_be_counted_are_never_lost() {
        let many = (0..70_000).fold(Overflow::of(0), |overflow, _| overflow.with(1));
        assert!((0..69_999).fold(many, |overflow, _| overflow.with_one_fewer()).may_include(1));
    }
}
