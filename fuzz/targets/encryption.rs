#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| hashkv_fuzz::run(hashkv::fuzzing::encryption, input));
