//! Runs the fuzzer's seeds, and the inputs that it has found, as ordinary tests.

use std::fs;
use std::path::Path;

use super::oracle;

#[test]
fn every_kept_fuzz_input_satisfies_the_oracle() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/inputs/response");
    let paths: Vec<_> = fs::read_dir(directory).unwrap().map(|file| file.unwrap().path()).collect();
    assert!(!paths.is_empty());
    for path in paths {
        // This is shown only on a failure, where the last line names the input.
        println!("{}", path.display());
        oracle::check_fuzz_input(&fs::read(path).unwrap());
    }
}
