//! Fuzzes the reading of HTTP/1.1 responses from backends.
//!
//! After `cargo install cargo-fuzz`, run this from the root of the repository. A stable toolchain
//! will do, since code without `unsafe` needs no sanitizer.
//!
//! ```sh
//! mkdir -p tests/fuzz/corpus/response
//! cargo fuzz run -s none --fuzz-dir tests/fuzz response \
//!     tests/fuzz/corpus/response tests/fuzz/inputs/response -- \
//!     -dict=tests/fuzz/dictionaries/response.dict -max_total_time=630
//! ```
//!
//! An input that fails is saved in `tests/fuzz/artifacts/response`. Move it to
//! `tests/fuzz/inputs/response` under a name that says what it holds. limpet's own `cargo test`
//! puts every file there through the same oracle, which also describes their format.

#![no_main]

#[allow(dead_code, unused_imports, reason = "the target only reads responses")]
#[path = "../../../src/upstream/http1/codec/mod.rs"]
mod codec;
#[allow(dead_code, reason = "the codec uses only a part of it")]
#[path = "../../../src/fields.rs"]
mod fields;
#[path = "../../../src/upstream/http1/codec/tests/oracle.rs"]
mod oracle;
#[allow(dead_code, reason = "the unit tests use more of it")]
#[path = "../../../src/upstream/http1/codec/tests/reading.rs"]
mod reading;

libfuzzer_sys::fuzz_target!(|input: &[u8]| oracle::check_fuzz_input(input));
