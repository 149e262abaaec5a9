use hashkv::tuple::{Element, MAX_DEPTH, pack, unpack};
use hashkv::{ErrorKind, Reader, Scan, Writer};

use crate::{assert_fails, new_store};

#[test]
fn elements_round_trip_and_sort_by_type_and_value() {
    let big = |is_negative| Element::BigInt { is_negative, magnitude: vec![1; 17] };
    let mut ascending = vec![Element::Null, vec![].into(), vec![0].into(), vec![0, 0xff].into(), vec![1].into()];
    ascending.extend(["", "a", "a\0", "é"].map(Element::from));
    ascending.extend([vec![], vec![Element::Null], vec![Element::Tuple(vec![]), 1.into()]].map(Element::Tuple));
    ascending.push(big(true));
    let edge = i128::from(u64::MAX);
    let integers = [i128::MIN, -edge - 1, -edge, 1 - edge, -256, -1, 0, 255, 256, edge - 1, edge, edge + 1, i128::MAX];
    ascending.extend(integers.map(Element::Int));
    ascending.extend([big(false), Element::Float(-1.5), Element::Float(2.0)]);
    ascending.extend([f64::NEG_INFINITY, -1.0, -0.0, 0.0, 1e-300, f64::INFINITY].map(Element::Double));
    ascending.extend([false.into(), true.into(), Element::Uuid([7; 16])]);
    let keys: Vec<_> = ascending.iter().map(|element| pack(std::slice::from_ref(element)).unwrap()).collect();
    assert!(keys.is_sorted_by(|a, b| a < b));
    assert_eq!(unpack(&keys.concat()).unwrap(), ascending);
}

#[test]
fn bytes_that_are_no_tuple_are_refused() {
    let too_deep = [vec![5; MAX_DEPTH + 1], vec![0; MAX_DEPTH + 1]].concat();
    for key in [&b"\x02open"[..], b"\x02\xfe\x00", b"\x16\x01", b"\x21", b"\x05\x14", b"text", b"\x1d", &too_deep] {
        assert_fails(unpack(key), ErrorKind::InvalidArgument, "at byte 0");
    }
    let nested = (0..=MAX_DEPTH).fold(Element::Null, |inner, _| Element::Tuple(vec![inner]));
    assert_fails(pack(&[nested]), ErrorKind::TooLarge, "64 deep");
}

#[test]
fn a_tuple_prefix_matches_whole_elements() {
    let (_folder, db) = new_store("");
    for name in ["an", "ann", "ann\0", "anna"] {
        db.put(&pack(&[name.into()]).unwrap(), b"").unwrap();
        db.put(&pack(&[name.into(), 1.into()]).unwrap(), b"").unwrap();
    }
    assert_eq!(db.count_range(Scan::all().tuple_prefix(&["ann".into()]).unwrap()).unwrap(), 2);
}
