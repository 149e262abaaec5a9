//! A waiting consumer sees every commit of several writers once and in order, while compaction runs.

use std::time::Duration;

use hashkv::{Batch, ChangeFilter};

use crate::{Pair, Round};

fn check_feed(pair: Pair, filter: ChangeFilter) {
    let writer = |thread: usize| -> Round<'_> {
        let db = if pair.second.options().read_only { &pair.first } else { pair.handle(thread) };
        let mut number = 0_u64;
        Box::new(move || {
            number += 1;
            let mut batch = Batch::new();
            batch.put(&[thread as u8], &number.to_le_bytes()).unwrap();
            batch.put(&[thread as u8, 0], &vec![0; if number.is_multiple_of(50) { 2_000 } else { 300 }]).unwrap();
            db.write(&batch).unwrap();
        })
    };
    let mut feed = pair.second.changes(pair.second.bookmark().unwrap(), filter).unwrap();
    let mut last_seen = [0; 2];
    let consumer: Round<'_> = Box::new(|| {
        let Some(commit) = feed.next_commit(Some(Duration::from_millis(50))).unwrap() else { return };
        assert_eq!(commit.changes().len(), 2);
        let change = commit.change(0).unwrap();
        let last = &mut last_seen[usize::from(change.key[0])];
        *last += 1;
        assert_eq!(change.value.unwrap(), u64::to_le_bytes(*last));
    });
    pair.stress(vec![writer(0), writer(1), consumer]);
    assert!(last_seen.iter().sum::<u64>() > 0);
}

#[test]
fn a_consumer_misses_nothing_while_changes_are_kept() {
    let options = "segment_size=16KiB,blob_threshold=1KiB,keep_changes=1h,sync_interval=5ms";
    check_feed(Pair::one_engine(options), ChangeFilter::default().unsynced());
    check_feed(Pair::writer_and_reader(options), ChangeFilter::default());
    check_feed(Pair::two_writers(options), ChangeFilter::default().unsynced());
}
