//! Each byte of each file flipped, each file cut at each length, and each file removed.

use std::fs;

use super::{Ending, Specimen};
use crate::api::repair;
use crate::base::ErrorKind;
use crate::base::tuning::Tuning;
use crate::log::names;
use crate::sys::disk::RealDisk;
use crate::tests::contents::Contents;
use crate::tests::fixture::{open_on, tuning};

const ENDINGS: [Ending; 3] = [Ending::Closed, Ending::ClosedWithoutIndex, Ending::Killed];
/// Long runs of zeros are sampled: the reserve, the rest of the control page, and the blocks past the log's end.
const ZERO_STRIDE: usize = 509;

#[derive(Clone, Copy, Debug)]
enum Mutation {
    Flip(usize),
    Cut(usize),
    Remove,
}

/// Prints which file was damaged and how, if the test panics before this is dropped.
struct Case<'a> {
    ending: Ending,
    file: &'a str,
    mutation: Mutation,
    /// Whether the mutation changes bytes that the store uses.
    changes_used_bytes: bool,
}

impl Drop for Case<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("failed after {:?} of {} in a store that was {:?}", self.mutation, self.file, self.ending);
        }
    }
}

/// Damages the files whose names end in `suffix`. `mutation_at` returns the mutation for one offset, if any.
fn mutate_files(ending: Ending, suffix: &str, mutation_at: fn(usize) -> Option<Mutation>) {
    let specimen = Specimen::new(ending);
    // The reserve holds no data, and copying all of it for each case would take most of the test's time.
    specimen.fixture.edit(names::RESERVE, |bytes| bytes.truncate(1_024));
    let fixture = &specimen.fixture;
    let files = specimen.fixture.files();
    let mut cases = 0;
    for (file, bytes) in files.iter().filter(|(file, _)| file.ends_with(suffix)) {
        let is_data = ![names::CONTROL, names::RESERVE].contains(&file.as_str());
        let nonzero = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        let used = if is_data && *file != specimen.last_record.0 { bytes.len().min(nonzero + 64) } else { nonzero };
        for offset in (0..bytes.len()).filter(|offset| *offset < used || offset % ZERO_STRIDE == 0) {
            let Some(mutation) = mutation_at(offset) else { continue };
            let case = Case { ending, file, mutation, changes_used_bytes: is_data && offset < nonzero };
            fixture.install(&files);
            match mutation {
                Mutation::Flip(at) => fixture.edit(file, |bytes| bytes[at] ^= [1, 0xff, 0x80, 0x10, 2][at % 5]),
                Mutation::Cut(len) => fixture.edit(file, |bytes| bytes.truncate(len)),
                Mutation::Remove => fs::remove_file(fixture.path.join(file)).unwrap(),
            }
            let mutated = fixture.files();
            check_verify(&specimen, &case);
            if file.ends_with(".log") || cases % 8 == 0 || offset == 0 {
                check_repair(&specimen, &case);
            }
            assert!(fixture.files() == mutated, "verify or repair has changed the store");
            check_reads(&specimen, &case, cases);
            cases += 1;
        }
    }
    assert!(cases >= files.len());
}

fn check_verify(specimen: &Specimen, case: &Case<'_>) {
    let damage = specimen.verify();
    // If the manifest does not list a missing segment, `verify` can name only its position.
    let is_named = |name: &str| case.file.starts_with(name.trim_end_matches("*.log"));
    let max_offset = match case.mutation {
        Mutation::Flip(offset) | Mutation::Cut(offset) => offset,
        Mutation::Remove => 0,
    };
    let is_disposable = case.file.ends_with(".hint") || [names::CHECKPOINT, names::WATERMARK].contains(&case.file);
    let is_as_if_never_written = match case.mutation {
        Mutation::Remove => is_disposable,
        Mutation::Cut(0) => case.file == names::WATERMARK,
        _ => false,
    };
    assert!(damage.iter().all(|(file, offset)| is_named(file) && *offset <= max_offset), "{damage:?}");
    assert!(!damage.is_empty() || !case.changes_used_bytes || is_as_if_never_written, "verify found nothing");
}

fn check_repair(specimen: &Specimen, case: &Case<'_>) {
    let report = repair(&specimen.fixture.path, &specimen.fixture.copy).unwrap();
    let saved = Contents::of(&specimen.fixture.open_copy()).unwrap();
    assert_eq!(report.keys, saved.values.len() as u64);
    let expected = &specimen.contents.values;
    let stale: Vec<_> = saved.values.iter().filter(|(place, value)| expected.get(place) != Some(value)).collect();
    for ((namespace, key), _) in &stale {
        let is_suspect =
            report.suspect_keys.iter().any(|suspect| (&suspect.namespace, &suspect.key) == (namespace, key));
        assert!(is_suspect, "{} is stale, and not reported", key.escape_ascii());
    }
    let missing = expected.keys().filter(|place| !saved.values.contains_key(place)).count();
    assert!(missing + stale.len() == 0 || report.lost_bytes > 0 && !report.damage.is_empty(), "a loss is not reported");
    let max_lost = match (case.file.rsplit('.').next(), case.mutation) {
        (Some("log"), Mutation::Flip(..64)) => 0,
        (Some("log"), Mutation::Flip(_)) | (Some("blob"), _) => 1,
        (Some("log"), _) => usize::MAX,
        _ => 0,
    };
    assert!(missing + stale.len() <= max_lost, "sound records are lost: {}", saved.difference_from(&specimen.contents));
}

/// Reads, compacts and reads again, so that maintenance cannot turn damage into a wrong answer either.
fn check_reads(specimen: &Specimen, case: &Case<'_>, variant: usize) {
    let tuning = Tuning { min_lazy_index_bytes: [0, u64::MAX][variant / 3 % 2], ..tuning() };
    let mut errors = Vec::new();
    for role in ["read_only=false", "read_only=true"] {
        let options = format!("{role},mmap={}", !variant.is_multiple_of(3));
        match open_on(RealDisk, &specimen.fixture.path, &options, tuning.clone()) {
            Ok(db) => {
                errors.extend(specimen.read(&db));
                errors.extend(db.compact().err().filter(|error| error.kind() != ErrorKind::ReadOnly));
                db.close().unwrap();
            }
            Err(error) => errors.push(error),
        }
    }
    let is_needed = [".log", ".blob", ".manifest"].iter().any(|ending| case.file.ends_with(ending));
    for error in errors {
        assert!(is_needed && error.kind() == ErrorKind::Corruption && error.to_string().contains(case.file), "{error}");
    }
}

#[test]
fn any_byte_flipped_in_a_closed_store() {
    mutate_files(Ending::Closed, "", |offset| Some(Mutation::Flip(offset)));
}

#[test]
fn any_byte_flipped_in_a_log_without_hints_or_checkpoint() {
    mutate_files(Ending::ClosedWithoutIndex, ".log", |offset| Some(Mutation::Flip(offset)));
}

#[test]
fn any_byte_flipped_in_a_killed_store() {
    mutate_files(Ending::Killed, "", |offset| Some(Mutation::Flip(offset)));
}

#[test]
fn any_file_cut_short_at_any_length() {
    mutate_files(Ending::Closed, "", |len| Some(Mutation::Cut(len)));
    mutate_files(Ending::Killed, ".log", |len| Some(Mutation::Cut(len)));
}

#[test]
fn any_file_missing() {
    for ending in ENDINGS {
        mutate_files(ending, "", |offset| (offset == 0).then_some(Mutation::Remove));
    }
}
