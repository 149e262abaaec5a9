//! Removing files: only once a durable manifest does without them, and no snapshot in any process needs them.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use super::Run;
use crate::base::Result;
use crate::log::Word;
use crate::log::names::Role;
use crate::state::Retired;

/// How long a process that is loading the store can put off the removal of a file.
const GRACE_FOR_LOADERS: Duration = Duration::from_secs(30);
const STRAY_SEARCH_PERIOD: Duration = Duration::from_secs(5);

pub struct Removal {
    file: Retired,
    since: Instant,
    /// Whether a durable manifest is known to do without it.
    is_cleared: bool,
}

impl Run<'_> {
    pub fn remove_obsolete_files(&mut self) -> Result<()> {
        self.collect_retired()?;
        if self.memory.removals.is_empty() {
            return Ok(());
        }
        if !self.clear_by_manifest() {
            self.write_manifest(&[])?;
            self.clear_by_manifest();
        }
        let (engine, control) = (self.engine, self.control);
        // Whoever drops the last mapping of a removed file waits while it is freed, and that should not be a writer.
        engine.context().rcu.collect_within(Duration::from_millis(3));
        control.prepare()?;
        control.raise(
            Word::Retired,
            self.memory.removals.iter().map(|removal| removal.file.needed.end).max().unwrap_or(0),
        );
        let snapshots = if engine.is_closing() { Vec::new() } else { self.state()?.snapshots.clone() };
        let can_wait = !engine.throttle().is_short_of_space() && engine.size_limit().is_none();
        let spares_loaders = can_wait && control.others_are_loading()?;

        let (mut outcome, mut held) = (Ok(()), Vec::new());
        self.memory.removals.retain(|Removal { file, since, is_cleared }| {
            let is_ours = file.is_needed_by(&snapshots);
            if is_ours || control.is_pinned_by_others(file.needed.clone()).unwrap_or(true) {
                held.push((file.clone(), !is_ours));
                return true;
            }
            !is_cleared
                || spares_loaders && since.elapsed() < GRACE_FOR_LOADERS
                || engine.context().folder.remove(&file.name).map_err(|error| outcome = Err(error)).is_err()
        });
        engine.cache().set_held(held.iter().map(|(file, _)| file.name.clone()).collect());
        *self.maintenance.held.lock() = held;
        outcome
    }

    fn collect_retired(&mut self) -> Result<()> {
        let mut state = self.state()?;
        if let Some(backlog) = &mut state.backlog {
            backlog.retired_bytes = 0;
            let since = Instant::now();
            self.memory.removals.extend(backlog.retired.drain(..).map(|file| Removal {
                file,
                since,
                is_cleared: false,
            }));
        }
        Ok(())
    }

    /// Returns whether every removal is cleared.
    fn clear_by_manifest(&mut self) -> bool {
        let durable = self.memory.durable_manifest;
        self.memory.removals.iter_mut().for_each(|removal| removal.is_cleared |= removal.file.needed.end <= durable);
        self.memory.removals.iter().all(|removal| removal.is_cleared)
    }

    /// A shared writer can die and leave files behind at any time, and so can a removal that fails. Files can vanish too.
    pub fn find_strays_now_and_then(&mut self) -> Result<()> {
        if Instant::now() >= self.memory.next_stray_search {
            self.find_strays(true)?;
            self.check_dictionaries_present()?;
            let segments = self.state()?.view.segments.clone();
            self.engine.check_present(segments.all())
        } else {
            Ok(())
        }
    }

    /// Retires the files that nothing refers to and nobody is still writing.
    pub fn find_strays(&mut self, may_be_writing: bool) -> Result<()> {
        let began = Instant::now();
        let engine = self.engine;
        // Who is still writing must be settled before what is referred to: a file passes from the one to the other.
        let mut suspects = Vec::new();
        for name in engine.context().folder.list()? {
            let role = Role::of(&name);
            suspects.push((name, role, engine.is_being_written(role, may_be_writing)?));
        }
        engine.catch_up()?;

        let mut state = self.state()?;
        let (view, position) = (state.view.clone(), state.position);
        let blobs: HashSet<_> = state.blobs.values().map(|held| held.blob.id).collect();
        let dictionaries: HashSet<_> = view.files.dictionaries.all(&engine.pin()).map(|known| known.file.id).collect();
        let retired = state.backlog.iter().flat_map(|backlog| &backlog.retired);
        let known: HashSet<String> = retired
            .chain(self.memory.removals.iter().map(|removal| &removal.file))
            .map(|file| file.name.clone())
            .collect();
        let is_listed = |id| view.segments.all().binary_search_by_key(&id, |segment| segment.id).is_ok();
        let mut temporaries = Vec::new();
        for (name, role, is_being_written) in suspects.into_iter().filter(|suspect| !known.contains(&suspect.0)) {
            let needed = match role {
                Role::Segment(id) if !is_listed(id) && (!is_being_written || id.position < position) => {
                    id.position..position
                }
                Role::Blob(id) if !blobs.contains(&id) && !is_being_written => id.position..position,
                Role::Dictionary(id) if !dictionaries.contains(&id) => id.position..position,
                Role::Hint(id) if !is_listed(id) => 0..0,
                Role::Temporary => {
                    temporaries.push(name);
                    continue;
                }
                _ => continue,
            };
            state.retire(Retired { name, needed, bytes: 0 });
        }
        drop(state);
        self.memory.next_stray_search = Instant::now() + STRAY_SEARCH_PERIOD.max(began.elapsed() * 200);
        temporaries.iter().try_for_each(|name| engine.context().folder.remove(name).map(drop))
    }
}
