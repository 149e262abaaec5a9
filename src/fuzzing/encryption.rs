//! The fuzz target for encrypted stores.

use super::{Forge, HEADER, Specimen, byte_features, edit, header_of, log_features, recompute_checksums, spliced};
use crate::base::EXTENDED_FORMAT_VERSION;
use crate::log::Encryption;
use crate::log::header::{self, bind};
use crate::log::names::Role;
use crate::sys::checksum::crc32c;

/// Fuzzes encrypted records and blobs, the wrapped keys, and the sealed names in the manifest.
pub fn encryption(input: &[u8], forge: &mut Forge) {
    let stored = String::from_utf8_lossy(input);
    assert!(Encryption::Keyless.read_name(&stored, None).is_none_or(|name| stored.starts_with(&*name.text)));

    forge.specimen = Specimen::Encrypted;
    let [choice, input @ ..] = input else { return };
    let ending = [".log", ".keys", ".blob", ".manifest"][usize::from(choice % 4)];
    let (name, original) = forge.pick(ending, input);
    let mut forged = original.to_vec();
    match Role::of(name) {
        Role::Segment(_) => {
            edit(&mut forged[HEADER..], input);
            recompute_checksums(name, &mut forged);
        }
        Role::Keys(_) => forged = wrapped_keys(original, input),
        Role::Blob(id) => {
            let (contents, checksum) = forged[HEADER..].split_at_mut(original.len() - HEADER - 4);
            edit(contents, input);
            checksum.copy_from_slice(&bind(crc32c([contents]), id.tag, 0).to_le_bytes());
        }
        _ => forged = manifest(original, input),
    }
    let features = match ending {
        ".log" => log_features(original, &forged),
        _ => byte_features(&original[HEADER..], &forged[HEADER..]),
    };
    if forge.should_exercise(input, &[crc32c([name.as_bytes()]).into()], features) {
        forge.exercise(input, (name, &forged), &[".index"][..usize::from(choice & 4 != 0)]);
    }
}

/// Returns a file with only the first copy.
fn wrapped_keys(original: &[u8], input: &[u8]) -> Vec<u8> {
    let mut header = header_of(original);
    let mut bytes = original[original.len() - 128 - HEADER..].to_vec();
    edit(&mut bytes, input);
    header.fields = header_of(&bytes).fields;
    header.fields[3] = crc32c([&bytes[HEADER..]]).into();
    [&header.encode_as(header::KEYS, EXTENDED_FORMAT_VERSION), &bytes[HEADER..]].concat()
}

fn manifest(original: &[u8], input: &[u8]) -> Vec<u8> {
    let mut header = header_of(original);
    let (body, rest) = original[HEADER..].split_at(header.fields[0] as usize);
    let body = spliced(body, input);
    (header.fields[0], header.fields[1]) = (body.len() as u64, crc32c([&body]).into());
    [&header.encode_as(header::MANIFEST, EXTENDED_FORMAT_VERSION), &body, rest].concat()
}
