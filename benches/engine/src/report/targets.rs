//! The figures that hashkv is held to, and how each is worked out from the results.

use std::fmt;

use super::number;
use crate::results::Results;
use crate::stores::Kind;

pub struct Target {
    pub scenario: &'static str,
    pub name: &'static str,
    /// One of hashkv's figures in that scenario.
    figure: &'static str,
    basis: Basis,
    pub bound: Bound,
}

enum Basis {
    /// The figure itself.
    Alone,
    /// The least of these stores' figures of that name, over hashkv's.
    Speedup(&'static [Kind], &'static str),
    /// hashkv's figure over this store's figure of that name.
    Over(Kind, &'static str),
}

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Above(f64),
    Below(f64),
}

impl Bound {
    fn holds(self, value: f64) -> bool {
        match self {
            Self::AtLeast(bound) => value >= bound,
            Self::AtMost(bound) => value <= bound,
            Self::Above(bound) => value > bound,
            Self::Below(bound) => value < bound,
        }
    }
}

impl fmt::Display for Bound {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(out, "≥ {bound}"),
            Self::AtMost(bound) => write!(out, "≤ {bound}"),
            Self::Above(bound) => write!(out, "> {bound}"),
            Self::Below(bound) => write!(out, "< {bound}"),
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub measured: String,
    pub verdict: &'static str,
}

impl Target {
    pub fn judge(&self, results: &Results) -> Option<Outcome> {
        let median = |store, figure| results.median(self.scenario, store, figure);
        let own = median(Kind::Hashkv, self.figure)?;
        let (value, against, complete) = match self.basis {
            Basis::Alone => (own, String::new(), true),
            Basis::Over(store, figure) => (own / median(store, figure)?, String::new(), true),
            Basis::Speedup(stores, figure) => {
                let rivals = stores.iter().filter_map(|&store| Some((median(store, figure)?, store)));
                let (best, store) = rivals.clone().min_by(|a, b| a.0.total_cmp(&b.0))?;
                let against = if stores.len() > 1 { format!(" ({})", store.name()) } else { "".into() };
                (best / own, against, rivals.count() == stores.len())
            }
        };
        let verdict = match self.bound.holds(value) {
            false => "**missed**",
            true if !complete => "open: peers are missing",
            true if self.scenario == "unused" => "met by a stand-in",
            true => "met",
        };
        Some(Outcome { measured: number(value) + &against, verdict })
    }
}

#[rustfmt::skip]
pub const ALL: &[Target] = {
    use {Basis::*, Bound::*, Kind::*};
    const fn target(
        scenario: &'static str, name: &'static str, figure: &'static str, basis: Basis, bound: Bound,
    ) -> Target {
        Target { scenario, name, figure, basis, bound }
    }
    /// Compares the same figure in hashkv and the fastest of `stores`.
    const fn race(
        scenario: &'static str, name: &'static str, figure: &'static str, stores: &'static [Kind], bound: Bound,
    ) -> Target {
        target(scenario, name, figure, Speedup(stores, figure), bound)
    }
    const PEERS: &[Kind] = Kind::PEERS;
    const C_PEERS: &[Kind] = Kind::C_PEERS;
    &[
        race("core", "load: × the fastest peer", "load, ns", PEERS, AtLeast(4.0)),
        race("core", "get: × the fastest peer", "get, ns", PEERS, AtLeast(3.0)),
        race("core", "absent get: × the fastest peer", "absent get, ns", PEERS, AtLeast(3.0)),
        race("core", "overwrite: × the fastest peer", "overwrite, ns", PEERS, AtLeast(3.0)),
        race("core", "50/50 on two threads: × the fastest peer", "50/50 on two threads, ns", PEERS, AtLeast(3.0)),
        race("core", "load: × the fastest C peer", "load, ns", C_PEERS, AtLeast(3.0)),
        race("core", "get: × the fastest C peer", "get, ns", C_PEERS, AtLeast(2.5)),
        race("core", "absent get: × the fastest C peer", "absent get, ns", C_PEERS, AtLeast(2.5)),
        race("core", "overwrite: × the fastest C peer", "overwrite, ns", C_PEERS, AtLeast(2.0)),
        race("core", "50/50 on two threads: × the fastest C peer", "50/50 on two threads, ns", C_PEERS, AtLeast(2.0)),
        target("core", "get_many: × the fastest peer's get", "get_many per key, ns", Speedup(PEERS, "get, ns"), AtLeast(10.0)),
        target("core", "get_many: × hashkv's get", "get_many per key, ns", Speedup(&[Hashkv], "get, ns"), AtLeast(3.0)),
        target("core", "get: time over the floor's", "get, ns", Over(Floor, "get, ns"), AtMost(1.2)),
        target("core", "gain from a second thread, over the floor's (5% allowed for noise)", "gain from a second thread, ×", Over(Floor, "gain from a second thread, ×"), AtLeast(0.95)),
        race("batch", "load in batches: × the faster of LMDB and RocksDB", "load per key, ns", &[Lmdb, Rocksdb], AtLeast(4.0)),
        race("transaction", "two-key transaction: × LMDB", "transaction, ns", &[Lmdb], AtLeast(2.0)),
        race("latency", "put p99.9 during growth: the best peer's over hashkv's", "growth p99.9, ns", PEERS, Above(1.0)),
        race("latency", "put p99.9 during compaction: the best peer's over hashkv's", "overwrite p99.9, ns", PEERS, Above(1.0)),
        target("compaction", "get p99: compacting over idle", "compacting p99, ns", Over(Hashkv, "idle p99, ns"), AtMost(2.0)),
        target("sync", "`sync=always`: time over a bare write and sync", "put on one thread, ns", Over(Hashkv, "bare write and sync, ns"), AtMost(1.3)),
        target("sync", "`sync=always` on 16 threads: × one thread", "put on 16 threads, ns", Speedup(&[Hashkv], "put on one thread, ns"), AtLeast(6.0)),
        target("kill", "puts that survive a kill, %", "survivors, %", Alone, AtLeast(100.0)),
        target("disk", "steady overwrite: write amplification", "write amplification, ×", Alone, AtMost(1.8)),
        target("disk", "steady overwrite: peak disk over live data", "peak disk over live data, ×", Alone, AtMost(3.0)),
        target("disk", "after compact and close: disk over live data", "compacted disk over live data, ×", Alone, AtMost(1.4)),
        target("disk", "a closed store of ten keys, KiB", "store of ten keys, KiB", Alone, AtMost(256.0)),
        target("restart", "10 M keys: open after a close, over load time", "open after a close, ms", Over(Hashkv, "load before a close, ms"), AtMost(0.02)),
        target("restart", "10 M keys: open after a kill, over load time", "open after a kill, ms", Over(Hashkv, "load before a kill, ms"), AtMost(0.1)),
        target("cold", "read from disk per cold get, KiB", "read per cold get, KiB", Alone, AtMost(16.0)),
        target("memory", "memory per 16-byte key, B", "per key of 16 bytes, B", Alone, AtMost(20.0)),
        target("memory", "memory per 256-byte key, B", "per key of 256 bytes, B", Alone, AtMost(20.0)),
        target("scale", "20 M keys: memory per key, B", "10× keys: memory per key, B", Alone, AtMost(20.0)),
        target("scale", "20 M keys: load time over that at 2 M", "10× keys: load, ns", Over(Hashkv, "1× keys: load, ns"), AtMost(1.5)),
        target("scale", "20 M keys: get time over that at 2 M", "10× keys: get, ns", Over(Hashkv, "1× keys: get, ns"), AtMost(1.5)),
        target("scale", "20 M keys: absent get time over that at 2 M", "10× keys: absent get, ns", Over(Hashkv, "1× keys: absent get, ns"), AtMost(1.5)),
        target("scale", "20 M keys: overwrite time over that at 2 M", "10× keys: overwrite, ns", Over(Hashkv, "1× keys: overwrite, ns"), AtMost(1.5)),
        target("huge", "45 M keys: peak memory, MB", "peak, MB", Alone, Below(1000.0)),
        target("stream", "a streamed value of 5 GiB: peak memory, MiB", "peak anonymous memory, MiB", Alone, Below(64.0)),
        target("follower", "a follower's get: time over the writer's", "follower's get, ns", Over(Hashkv, "writer's get, ns"), AtMost(1.2)),
        race("writers", "two writing processes: × LMDB", "overwrite, ns", &[Lmdb], AtLeast(1.5)),
        target("unused", "unused features (stand-in): get time over without", "get with features once used, ×", Alone, AtMost(1.05)),
        target("unused", "unused features (stand-in): put time over without", "put with features once used, ×", Alone, AtMost(1.05)),
        target("unused", "unused sharing (stand-in): get time over without", "get with sharing paid twice, ×", Alone, AtMost(1.05)),
        target("unused", "unused sharing (stand-in): put time over without", "put with sharing paid twice, ×", Alone, AtMost(1.05)),
    ]
};

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use super::*;
    use crate::results::Entry;

    fn set_load(results: &mut Results, store: Kind, runs: &[f64]) {
        let mut entry = Entry::new(SystemTime::UNIX_EPOCH, "");
        for &nanos in runs {
            entry.add(Ok([("load, ns".to_owned(), nanos)].into()));
        }
        results.set("core", store, entry);
    }

    #[test]
    fn a_race_is_against_the_fastest_median_and_needs_every_peer() {
        let (load, mut results) = (&ALL[0], Results::new(1));
        let outcome = |measured: &str, verdict| Some(Outcome { measured: measured.into(), verdict });
        set_load(&mut results, Kind::Hashkv, &[900.0, 50.0, 100.0]);
        assert_eq!(load.judge(&results), None);

        set_load(&mut results, Kind::Lmdb, &[500.0]);
        assert_eq!(load.judge(&results), outcome("5.00 (LMDB)", "open: peers are missing"));

        Kind::PEERS.iter().for_each(|&peer| set_load(&mut results, peer, &[600.0]));
        set_load(&mut results, Kind::Fjall, &[400.0]);
        assert_eq!(load.judge(&results), outcome("4.00 (fjall)", "met"));

        set_load(&mut results, Kind::Redb, &[399.0]);
        assert_eq!(load.judge(&results), outcome("3.99 (redb)", "**missed**"));
    }
}
