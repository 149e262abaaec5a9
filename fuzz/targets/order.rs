#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| hashkv::fuzzing::order(input));
