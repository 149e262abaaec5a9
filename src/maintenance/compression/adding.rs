//! Giving a new dictionary its number and its file.

use std::collections::HashSet;

use super::change_dictionaries;
use crate::base::Result;
use crate::base::units::KIB;
use crate::log::FileId;
use crate::log::compression::{Contents, DictionaryChange};
use crate::log::names::Role;
use crate::maintenance::Job;
use crate::state::Keyspace;

const MAX_FILE_LEN: u64 = 224 * KIB;

/// Adds dictionaries during one turn of maintenance. Nobody else can add any during the turn, so the folder is listed
/// only once.
#[derive(Default)]
pub struct Adder(Option<Taken>);

struct Taken {
    numbers: HashSet<u32>,
    /// No number below this is free.
    next_number: u32,
    /// The length of all dictionaries' files.
    bytes: u64,
}

impl Adder {
    /// The maximum size for a new dictionary's file, or `None` if there is no room for one. All dictionaries together
    /// may take at most a sixteenth of the size limit.
    pub fn room(&mut self, job: &Job<'_>) -> Result<Option<u64>> {
        let Some(limit) = job.engine.size_limit() else { return Ok(Some(MAX_FILE_LEN)) };
        let room = MAX_FILE_LEN.min(limit.step());
        Ok((self.taken(job)?.bytes + room <= limit.0 / 16 && job.room_within_limit()? >= room).then_some(room))
    }

    /// Writes and syncs the dictionary's file, then commits the record that adds it. If the commit fails, a later
    /// survey removes the file as a stray.
    pub fn add(&mut self, job: &Job<'_>, keyspace: &Keyspace, contents: &Contents) -> Result<()> {
        let (folder, taken) = (&job.files.folder, self.taken(job)?);
        let number = (taken.next_number..u32::MAX).find(|number| !taken.numbers.contains(number)).unwrap_or(u32::MAX);
        taken.next_number = number.saturating_add(1);
        let id = FileId::new(job.state()?.position, number, folder.random()?);
        job.engine.check_writable()?;
        let file = job.files.dictionaries.write_file(id, contents)?;
        taken.bytes += file.len;
        job.engine.counters()?.add_auxiliary(file.len);
        job.engine.space()?.note_resize(0, file.len)?;
        change_dictionaries(job, keyspace.id, DictionaryChange::Add(file))
    }

    fn taken(&mut self, job: &Job<'_>) -> Result<&mut Taken> {
        let taken = self.0.take().map_or_else(|| Taken::find(job), Ok)?;
        Ok(self.0.insert(taken))
    }
}

impl Taken {
    fn find(job: &Job<'_>) -> Result<Self> {
        let mut taken = Self { numbers: HashSet::new(), next_number: 1, bytes: 0 };
        for name in job.files.folder.list()? {
            if let Role::Dictionary(id) = Role::of(&name) {
                taken.numbers.insert(id.dictionary_number());
            }
        }
        for known in job.files.dictionaries.all(&job.engine.pin()) {
            taken.numbers.insert(known.number());
            taken.bytes += known.file.len;
        }
        Ok(taken)
    }
}
