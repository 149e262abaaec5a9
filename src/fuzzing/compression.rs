//! The fuzz target for everything that format 2 adds.

use super::{Forge, HEADER, Specimen, byte_features, edit, header_of, log_features, recompute_checksums, spliced};
use crate::base::COMPRESSED_FORMAT_VERSION;
use crate::log::LargeValue;
use crate::log::compression::{Compressed, DictionaryChange, ListedDictionary};
use crate::log::header::{self, bind};
use crate::log::names::Role;
use crate::sys::checksum::crc32c;

/// Fuzzes compressed values and blobs, dictionaries, and the records and manifest section that list dictionaries.
pub fn compression(input: &[u8], forge: &mut Forge) {
    assert!(Compressed::parse(input).is_none_or(|value| value.len as usize <= input.len() << 15));
    assert!(LargeValue::decode(input).is_none_or(|value| LargeValue::decode(&value.encode()) == Some(value)));
    assert!(DictionaryChange::decode(input).is_none_or(|it| DictionaryChange::decode(&it.encode()) == Some(it)));
    if let Some(listed) = ListedDictionary::decode_all(input) {
        assert_eq!(ListedDictionary::decode_all(&ListedDictionary::encode_all(&listed)), Some(listed));
    }

    forge.specimen = Specimen::Compressed;
    let [choice, input @ ..] = input else { return };
    let ending = [".log", ".dict", ".blob", ".manifest"][usize::from(choice % 4)];
    let (name, original) = forge.pick(ending, input);
    let forged = match Role::of(name) {
        Role::Segment(_) => {
            let mut bytes = original.to_vec();
            edit(&mut bytes[HEADER..], input);
            recompute_checksums(name, &mut bytes);
            bytes
        }
        Role::Dictionary(_) => dictionary(original, input),
        Role::Blob(id) => {
            let mut contents = original[HEADER..original.len() - 4].to_vec();
            edit(&mut contents, input);
            [&original[..HEADER], &contents, &bind(crc32c([&contents]), id.tag, 0).to_le_bytes()].concat()
        }
        _ => manifest(original, input),
    };
    let features = match ending {
        ".log" => log_features(original, &forged),
        _ => byte_features(&original[HEADER..], &forged[HEADER..]),
    };
    if forge.should_exercise(input, &[crc32c([name.as_bytes()]).into()], features) {
        forge.exercise(input, (name, &forged), &[]);
    }
}

fn dictionary(original: &[u8], input: &[u8]) -> Vec<u8> {
    let mut header = header_of(original);
    let mut padded = original[HEADER..original.len() / 2].to_vec();
    edit(&mut padded[..header.fields[2] as usize], input);
    header.fields[3] = crc32c([&padded]).into();
    [header.encode_as(header::DICTIONARY, COMPRESSED_FORMAT_VERSION), padded].concat().repeat(2)
}

fn manifest(original: &[u8], input: &[u8]) -> Vec<u8> {
    let mut header = header_of(original);
    let (before, listing) = original[HEADER..].split_at((header.fields[0] + header.fields[2]) as usize);
    let listing = spliced(listing, input);
    header.fields[4] = (listing.len() as u64) << 32 | u64::from(crc32c([&listing]));
    [&header.encode_as(header::MANIFEST, COMPRESSED_FORMAT_VERSION), before, &listing].concat()
}
