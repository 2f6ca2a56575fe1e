#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let dir = std::env::var_os("FUZZ_SCRATCH").expect("FUZZ_SCRATCH names an empty directory");
    mdx_config::tests::fuzzing::directory(dir.as_ref(), data);
});
