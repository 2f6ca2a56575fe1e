#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| mdx_config::tests::fuzzing::record(data));
