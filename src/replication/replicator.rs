//! The replicator: it watches a store, and adds an entry to the replica for each step.
//!
//! An entry's number can be taken only once. So if two replicators write to one target, one of them fails to add its
//! entry, reads the target again, and continues only if its own store has the same history.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::Notify;
use super::base_copy::{FirstBase, NextBase};
use super::entry::Entry;
use super::history::find_restore_point;
use super::layout::Layout;
use super::piece::{PieceReader, Sightings};
use super::pruner::Pruner;
use super::replica::{BaseLabel, Replica};
use super::retry::Retry;
use super::storage::{Address, BucketSettings};
use super::store_on_disk::{StoreOnDisk, have_other_settings};
use super::uploads::Uploads;
use crate::base::error::MissingFiles;
use crate::base::units::MIB;
use crate::base::{Error, ErrorKind, Result, unless_damaged};
use crate::log::Segment;
use crate::sys::wall_clock_ms;

const POLL_PERIOD: Duration = Duration::from_millis(50);
/// A store that syncs very often gets no more pieces than this allows, because each costs a request and a file.
const PIECE_PERIOD: Duration = Duration::from_millis(400);
/// How long a target must stay unchanged before a copy with another history takes it over.
const TAKEOVER_WAIT: Duration = Duration::from_secs(3);
/// A restore reads the index of every piece after its base.
const MAX_PIECES_PER_BASE: u64 = 1_000;
/// A base is also due once the log has grown by a quarter, and by this much, and the last base is this old.
const BASE_GROWTH_BYTES: u64 = 32 * MIB;
const BASE_PERIOD: Duration = Duration::from_secs(10);

pub struct ReplicationSettings {
    /// How far back moments stay restorable. `None` is for ever.
    pub keep: Option<Duration>,
    /// Whether to start with a full copy, even if another copy of the store has taken the target over.
    pub is_forced: bool,
    pub bucket: BucketSettings,
    pub notify: Notify,
}

enum Phase {
    /// What the target holds is not known.
    Attaching,
    Copying(FirstBase, MissingFiles),
    /// The segment has the layout's end.
    Shipping(Arc<Segment>, Option<NextBase>),
}

struct Replicator {
    settings: ReplicationSettings,
    store: StoreOnDisk,
    replica: Arc<Replica>,
    is_only_replicator: bool,
    /// Whether another replicator has just taken the number of the next entry.
    has_lost_number: bool,
    phase: Phase,
    /// `None` if the replica has nothing that a new base could use.
    layout: Option<Layout>,
    /// For the next entry.
    uploads: Uploads,
    sightings: Sightings,
    pruner: Option<Pruner>,
    next_piece_at: Instant,
}

/// Runs until it meets a failure that will not pass.
pub fn replicate(path: &Path, address: Address, settings: ReplicationSettings) -> Result<()> {
    let store = StoreOnDisk::open(path)?;
    let mut target = address.open(&settings.bucket)?;
    let is_only_replicator = target.claim(store.file_mode)?;
    let replica = Arc::new(Replica { address, target, store_id: store.store_id() });
    let mut retry = Retry::new(settings.notify);
    // At the start, only an unreachable server is worth waiting for. Any other failure is probably a mistake in the setup.
    loop {
        match replica.prepare_for_writing() {
            Err(error) if error.kind() == ErrorKind::Io && replica.address.is_bucket() => {
                retry.check::<()>(Err(error))?
            }
            outcome => break outcome?,
        };
    }
    let mut replicator = Replicator {
        pruner: None,
        has_lost_number: false,
        settings,
        store,
        replica,
        is_only_replicator,
        phase: Phase::Attaching,
        layout: None,
        uploads: Uploads::new(0),
        sightings: Sightings::default(),
        next_piece_at: Instant::now(),
    };
    loop {
        if retry.check(replicator.step())? == Some(Step::Idle) {
            thread::sleep(POLL_PERIOD);
        }
    }
}

#[derive(PartialEq, Eq)]
enum Step {
    Busy,
    Idle,
}

impl Replicator {
    fn step(&mut self) -> Result<Step> {
        self.look_at_store()?;
        match self.phase {
            Phase::Attaching => self.attach()?,
            Phase::Copying(..) => self.copy_first_base()?,
            Phase::Shipping(..) => return self.ship_or_start_again(),
        }
        Ok(Step::Busy)
    }

    fn look_at_store(&mut self) -> Result<()> {
        let refreshed = if self.store.is_replaced()? { self.reopen_store() } else { self.store.refresh() };
        // A restore may be about to bring the manifest back.
        refreshed.map_err(|error| match error.missing_file() {
            Some(_) => Error::new(ErrorKind::NoStore, error.to_string()),
            None => error,
        })?;
        if self.store.store_id() != self.replica.store_id {
            let path = self.store.folder.path();
            let message = format!("{path:?} now holds another store; replicate it to a new target");
            return Err(Error::new(ErrorKind::NotAStore, message));
        }
        self.sightings.look(&self.store);
        match (&self.phase, &self.layout) {
            (Phase::Shipping(..), Some(layout)) => self.store.hold_from(layout.end.position()),
            _ => self.store.hold_from(0),
        }
    }

    fn reopen_store(&mut self) -> Result<()> {
        self.store = StoreOnDisk::open(self.store.folder.path())?;
        self.phase = Phase::Attaching;
        Ok(())
    }

    /// Reads the target, and decides whether to continue its chain or to start a new one.
    fn attach(&mut self) -> Result<()> {
        let replica = self.replica.clone();
        // An entry after the first means that the target has changed under this replicator, and may have been emptied.
        if self.uploads.number != 0 {
            replica.prepare_for_writing()?;
        }
        self.layout = match find_restore_point(&replica, None) {
            Ok(point) => Some(point.layout),
            Err(error) if error.kind() == ErrorKind::NoStore => None,
            Err(error) if error.damage().is_some() => {
                (self.settings.notify)(&error.to_string());
                None
            }
            Err(error) => return Err(error),
        };
        self.pruner = self.settings.keep.map(|keep| Pruner::new(keep, self.settings.notify));
        let has_lost_number = std::mem::take(&mut self.has_lost_number);
        let Some(layout) = self.layout.as_ref().filter(|_| !self.settings.is_forced) else {
            let last_base = replica.base_labels()?.last().map_or(0, |label| label.number);
            let last = replica.last_number(last_base)?.unwrap_or(last_base);
            if last > 0 && !self.settings.is_forced {
                self.check_is_not_in_use(last)?;
            }
            self.uploads = Uploads::new(last + 1);
            self.layout = None;
            self.start_copying("making a full copy");
            return Ok(());
        };
        self.uploads = Uploads::new(layout.number + 1);
        let label = BaseLabel { number: layout.base_number, time: layout.base_mark.time };
        if !replica.base_labels()?.contains(&label) {
            replica.add_base_label(label)?;
        }
        self.store.refresh()?;
        // A commit is synced as a whole. If a store has only its start, it is a promoted standby, and will erase that.
        let has_partial_commit =
            layout.commit.position < layout.end.position() && self.store.synced <= layout.end.position();
        if !has_partial_commit && let Some(segment) = self.store.find(&layout.end, None)? {
            self.phase = Phase::Shipping(segment, None);
            return Ok(());
        }
        if has_lost_number || layout.base.former_sources.contains(&self.store.identity) {
            return Err(self.other_history("has been taken over by"));
        }
        self.check_is_not_in_use(layout.number)?;
        self.start_copying("the store's log does not continue the replica's, so a new base is needed");
        Ok(())
    }

    fn check_is_not_in_use(&self, last_number: u64) -> Result<()> {
        if !self.is_only_replicator {
            thread::sleep(TAKEOVER_WAIT);
            if self.replica.last_number(last_number)?.is_some() {
                return Err(self.other_history("is being written by"));
            }
        }
        Ok(())
    }

    fn other_history(&self, problem: &str) -> Error {
        let message = format!(
            "\"{}\" {problem} another copy of this store, with a different history; use a new target, or stop that copy's replicator and pass --force",
            self.replica.address
        );
        Error::new(ErrorKind::Locked, message)
    }

    fn start_copying(&mut self, reason: &str) {
        (self.settings.notify)(reason);
        self.phase = Phase::Copying(FirstBase::new(self.settings.notify), MissingFiles::default());
    }

    fn copy_first_base(&mut self) -> Result<()> {
        let Phase::Copying(base, missing) = &mut self.phase else { return Ok(()) };
        let entry = match base.copy(&self.replica, &mut self.store, self.layout.as_ref(), &mut self.uploads) {
            Ok(entry) => entry,
            Err(error) => return missing.retry_if_missing(error),
        };
        let segment = unless_damaged(self.store.open_segment(entry.end.segment))?;
        if self.add_entry(entry, Replica::new_entry_buffer())? {
            self.settings.is_forced = false;
            self.phase = segment.map_or(Phase::Attaching, |segment| Phase::Shipping(segment, None));
            (self.settings.notify)(&format!("\"{}\" has a whole copy of the store", self.replica.address));
        }
        Ok(())
    }

    fn ship_or_start_again(&mut self) -> Result<Step> {
        // The first failure may only mean that the manifest has changed since it was read.
        if let Some(step) = unless_damaged(self.ship())? {
            return Ok(step);
        }
        self.store.refresh()?;
        match self.ship() {
            Err(error) if error.damage().is_some() => {
                self.start_copying(
                    "a restore or a compaction has removed the next part of the log, so a new base is needed",
                );
                Ok(Step::Busy)
            }
            outcome => outcome,
        }
    }

    /// Adds the next piece or base, if one is due. Fails with damage if the store's log does not continue the replica's.
    fn ship(&mut self) -> Result<Step> {
        let (Phase::Shipping(segment, next_base), Some(layout)) = (&mut self.phase, &self.layout) else {
            return Ok(Step::Busy);
        };
        *segment =
            self.store.find(&layout.end, Some(segment))?.ok_or_else(|| segment.no_record_at(layout.end.position()))?;
        if next_base.is_none() && is_base_due(layout, &self.store, self.settings.keep) {
            *next_base = Some(NextBase::plan(&mut self.store, layout)?);
            // The plan has read the manifest again, so check that it is still of this history.
            return Ok(Step::Busy);
        }
        if let Some(base) = next_base.take_if(|base| base.is_ready(layout)) {
            if !base.is_covered_by(layout) {
                self.start_copying("the store has files that the replica lacks, so a new base is needed");
                return Ok(Step::Busy);
            }
            let entry = base.make(&self.replica, &self.store, layout, &self.uploads)?;
            return self.add_entry(entry, Replica::new_entry_buffer()).map(|_| Step::Busy);
        }
        if self.store.synced <= layout.end.position() || Instant::now() < self.next_piece_at {
            return Ok(Step::Idle);
        }
        let began = Instant::now();
        let reader = PieceReader {
            replica: &self.replica,
            store: &self.store,
            layout,
            sightings: &self.sightings,
            uploads: &mut self.uploads,
        };
        let piece = reader.read(segment.clone())?;
        let end = piece.entry.end.position();
        if self.add_entry(piece.entry, piece.buffer)?
            && let Phase::Shipping(segment, _) = &mut self.phase
        {
            *segment = piece.segment;
            self.sightings.forget_before(end);
            if end == self.store.synced {
                self.next_piece_at = began + PIECE_PERIOD;
            }
        }
        Ok(Step::Busy)
    }

    /// Returns false if the target is not as this replicator left it. The next step then reads it again.
    fn add_entry(&mut self, entry: Entry, buffer: Vec<u8>) -> Result<bool> {
        let number = self.uploads.number;
        // Without this check, pieces would pile up uselessly in a target that somebody has emptied.
        let has_previous = self.layout.is_none() || unless_damaged(self.replica.read_first_time(number - 1))?.is_some();
        // The number is also taken if an earlier attempt has succeeded, and only its answer was lost.
        let is_added = has_previous
            && (self.replica.add_entry(number, &entry, buffer)?
                || self.replica.read_entry(number).is_ok_and(|it| it == entry));
        if !is_added {
            self.has_lost_number = has_previous
                && unless_damaged(self.replica.read_entry(number))?
                    .is_some_and(|it| it.source != entry.source || it.chain != entry.chain);
            self.phase = Phase::Attaching;
            return Ok(false);
        }
        let label = entry.base.is_some().then(|| BaseLabel { number, time: entry.first_time() });
        self.layout = Layout::after(self.layout.take(), number, entry);
        self.uploads = Uploads::new(number + 1);
        if self.layout.is_none() {
            self.phase = Phase::Attaching;
            return Ok(false);
        }
        if let Some(label) = label {
            self.replica.add_base_label(label).inspect_err(|_| self.phase = Phase::Attaching)?;
            if let Some(pruner) = &mut self.pruner {
                pruner.start(&self.replica);
            }
        }
        Ok(true)
    }
}

fn is_base_due(layout: &Layout, store: &StoreOnDisk, keep: Option<Duration>) -> bool {
    if have_other_settings(&store.small_files, &layout.base.small_files) {
        return true;
    }
    // Apart from that, nothing is sent while the store is idle.
    if layout.number == layout.base_number || store.synced <= layout.end.position() {
        return false;
    }
    let age = Duration::from_millis(wall_clock_ms().abs_diff(layout.base_mark.time));
    let growth = layout.end.position() - layout.base_mark.position;
    layout.number - layout.base_number >= MAX_PIECES_PER_BASE
        || keep.is_some_and(|keep| age >= keep / 4)
        || age >= BASE_PERIOD && growth >= BASE_GROWTH_BYTES && growth >= layout.bytes() / 5
}
