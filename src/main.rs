//! The `limpet` binary.

// A request makes about a dozen small allocations, which mimalloc serves faster than glibc does.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    limpet::main()
}
