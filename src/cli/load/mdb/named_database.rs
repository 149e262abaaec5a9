//! Recognises the entry that LMDB keeps in its main database for each named database.

/// Whether `value` looks like an `MDB_db` struct: four bytes of padding, the flags, the tree's depth, and five machine
/// words. Those are the counts of branch pages, leaf pages, overflow pages and entries, and the root page.
pub fn is_entry(value: &[u8]) -> bool {
    let (head, words) = match value.len() {
        28 | 48 => value.split_at(8),
        _ => return false,
    };
    let number = |bytes: &[u8]| bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte));
    let word_bytes = words.len() / 5;
    let [branches, leaves, overflows, entries, root] =
        std::array::from_fn(|index| number(&words[index * word_bytes..][..word_bytes]));
    let no_page = u64::MAX >> (64 - 8 * word_bytes);
    let is_tree = match number(&head[6..]) {
        0 => [branches, leaves, overflows, entries, root] == [0, 0, 0, 0, no_page],
        // The first two pages of the file are its header.
        depth @ 1..=32 => branches >= depth - 1 && (depth..=entries).contains(&leaves) && (2..1 << 40).contains(&root),
        _ => false,
    };
    let (padding, flags) = (number(&head[..4]), number(&head[4..6]));
    is_tree && padding == 0 && flags & !0x7e == 0
}
